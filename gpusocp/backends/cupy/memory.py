"""CuPy's memory pool on the current GPU: handing its cached blocks back to the driver, and describing its state.

The pool keeps the block of a freed array for a later one. CuPy releases such cached blocks when one of its own
allocations fails, but not when another library's does, so cuDSS, cuBLAS's handles and PyTorch cannot use that memory.
`calls.py`, `backend.py` and `cudss.py` therefore release it before those need it. A block stays while any part of it is
in use. CuPy is imported late, because `calls.py` imports this module also where CuPy is not installed.
"""

from __future__ import annotations

# Releasing waits for the device, and the next call must then allocate anew. So a cache is kept while it is at most this
# fraction of what other libraries can still allocate, as that of a small solve is.
KEPT_CACHE_FRACTION = 1 / 16


def release_cache() -> None:
    """Hand the cached blocks back to the driver. This is for a caller that is about to allocate outside the pool."""
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()


def release_large_cache() -> None:
    """Hand the cached blocks back to the driver if they exceed `KEPT_CACHE_FRACTION` of its free memory."""
    import cupy

    pool = cupy.get_default_memory_pool()
    cached_bytes = pool.free_bytes()  # `memGetInfo`, which gives the driver's (free, total), counts these as used
    # The first test saves a call to the driver when nothing is cached.
    if cached_bytes and cached_bytes > KEPT_CACHE_FRACTION * cupy.cuda.runtime.memGetInfo()[0]:
        pool.free_all_blocks()


def format_bytes(size: float) -> str:
    """Return a number of bytes for a message, such as "3.2 GB"."""
    for unit, unit_bytes in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= unit_bytes:
            return f"{size / unit_bytes:.1f} {unit}"
    return f"{size:.0f} bytes"


def describe_memory() -> str:
    """Return a clause that says how much memory CuPy's arrays take, how much is free, and any limit on the pool."""
    import cupy

    pool = cupy.get_default_memory_pool()
    free, total = cupy.cuda.runtime.memGetInfo()
    # The driver counts the pool's cached blocks as used, but CuPy can reuse them, so they are reported as free.
    text = (
        f"CuPy's arrays take {format_bytes(pool.used_bytes())}, "
        f"and {format_bytes(free + pool.free_bytes())} of the GPU's {format_bytes(total)} are free"
    )
    limit = pool.get_limit()  # 0 means no limit
    if limit:
        text += f", but CuPy's memory pool is limited to {format_bytes(limit)}"
    return text
