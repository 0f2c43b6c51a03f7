"""The algorithm, written once against an array namespace and the kernel protocol."""
