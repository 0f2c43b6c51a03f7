"""The CuPy back end. Its CUDA sources are in cuda/."""
