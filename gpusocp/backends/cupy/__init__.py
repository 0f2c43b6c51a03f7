"""The CuPy back end, which runs the solver's kernels on an NVIDIA GPU.

`backend.py` is the entry point, and `launcher.py` compiles and launches the CUDA sources in `cuda/`. Importing these
modules does not import CuPy. docs/cuda-kernels.md describes the design, and how it is tested without a GPU.
"""
