"""Compiling a program to machine code with NVRTC, which needs no GPU."""

import io
import re
from typing import NamedTuple

# What CuPy passes for a RawKernel, apart from include paths and the architecture.
CUPY_OPTIONS = ("--std=c++17", "-ftz=true", "--device-as-default-execution-space")


class Resources(NamedTuple):
    """What one kernel uses: registers and local memory for each thread, and shared memory for each block."""

    registers: int
    shared_bytes: int
    local_bytes: int  # spills, and arrays that did not stay in registers


def architectures():
    """Return the oldest supported, the two usual in data centres, and the newest; or none if NVRTC is missing."""
    try:
        from cupy_backends.cuda.libs import nvrtc

        return (75, 80, 90, max(nvrtc.getSupportedArchs()))
    except (ImportError, RuntimeError):
        return ()


def to_ptx(source):
    """Return the PTX assembly of a CUDA source, for the oldest supported architecture."""
    from cupy.cuda.compiler import _NVRTCProgram

    ptx, _ = _NVRTCProgram(source, "kernels.cu", method="ptx").compile((*CUPY_OPTIONS, "-arch=compute_75"))
    return ptx.decode()


def compile_program(source, architecture):
    """Return the resources of each kernel, by name, and the compiler's warnings."""
    from cupy.cuda.compiler import _NVRTCProgram  # the public routes all ask the driver for a device
    from cupy_backends.cuda.libs import nvrtc

    options = (*CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    if nvrtc.getVersion() >= (12, 9):
        options += ("--no-cache",)  # a cached result comes without its report
    stream = io.StringIO()
    _NVRTCProgram(source, "kernels.cu", method="cubin").compile(options, stream)
    log = stream.getvalue()
    resources = {}
    for report in log.split("Compiling entry function '")[1:]:
        shared = re.search(r"(\d+) bytes smem", report)
        resources[report.partition("'")[0]] = Resources(
            int(re.search(r"Used (\d+) registers", report)[1]),
            int(shared[1]) if shared else 0,
            sum(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report))),
        )
    return resources, re.findall(r".*warning.*", log)
