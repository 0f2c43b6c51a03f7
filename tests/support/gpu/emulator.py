"""Compiling CUDA source against emulator.h, and calling its kernels on host memory."""

import ctypes
import hashlib
import os
import shutil
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from gpusocp.backends.cupy.launcher import kernel_names

HERE = Path(__file__).parent
CACHE = HERE / "__pycache__" / "kernels"
COMPILER = os.environ.get("CXX", "g++")
ORDERS = ("forward", "backward", "shuffled")
_FLAGS = ("-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing", "-fcf-protection=none", "-Wno-psabi")
_INCLUDE = '#include "emulator.h"\n'
BUILDS = {
    "plain": ("-O1",),
    "portable": ("-O1", "-DPORTABLE_FIBRES"),
    # The sanitizer does not know of the fibres' stacks, so it guards only global and shared memory.
    "sanitized": ("-O1", "-g1", "-fsanitize=address", "--param=asan-stack=0"),
    # traffic.h stands in for the sanitizer's library, which is therefore not linked.
    "counted": (
        "-O2",
        "-DCOUNT_TRAFFIC",
        "-fsanitize=thread",
        "--param=tsan-instrument-func-entry-exit=0",
        "-nodefaultlibs",
    ),
}


class KernelFault(AssertionError):
    """A kernel did what is undefined on a GPU."""


def compiler_found():
    return shutil.which(COMPILER) is not None


def _built(text, language, flags, name):
    """Return the file that compiling `text` gives, from the cache if it is there."""
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    target = CACHE / hashlib.sha256(repr((text, COMPILER, flags, headers)).encode()).hexdigest()[:24] / name
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            source = Path(folder) / "source"
            draft = Path(folder) / name
            source.write_text(text, "utf-8")
            command = [COMPILER, *flags, f"-I{HERE}", "-x", language, source, "-o", draft]
            done = subprocess.run(command, text=True, capture_output=True)
            if done.returncode:
                raise RuntimeError(f"the kernels do not compile for the emulator:\n{done.stderr}")
            draft.replace(target)  # atomic, so that parallel test processes never load half a file
    return target


def _compile(source, build):
    """Return the shared library that exports each kernel of a CUDA source, in one of the `BUILDS`."""
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in kernel_names(source))
    # Internal linkage keeps the shared memory of inline functions in the section that is poisoned.
    program = f'{_INCLUDE}namespace {{\n#line 1 "kernels.cu"\n{source}\n}}\n{exports}'
    flags = (*_FLAGS, *BUILDS[build])
    # Parsing the header is half the work for most programs. A compiler that cannot use this reads the header itself.
    parsed = _built(_INCLUDE, "c++-header", (*flags, "-c"), "emulator.h.gch")
    return _built(program, "c++", (*flags, f"-I{parsed.parent}"), "kernels.so")


@cache
def _library(source, build):
    # PyDLL keeps the interpreter lock, which makes the emulator's static state safe from other Python threads.
    return ctypes.PyDLL(str(_compile(source, build)))


class Kernel:
    """One compiled kernel. Each parameter is (passing, dtype), where passing is '=', '*' or '<' for a const pointer."""

    def __init__(self, source, name, build):
        self.name = name
        self._library = _library(source, build)
        text = ctypes.create_string_buffer(256)
        getattr(self._library, f"describe_{name}")(text)
        codes = text.value.decode()
        self.parameters = [(codes[i], np.dtype(codes[i + 1 : i + 3])) for i in range(0, len(codes), 3)]
        slots = ("Q" if passing != "=" else f"{dtype.char}{8 - dtype.itemsize}x" for passing, dtype in self.parameters)
        self._pack = struct.Struct("@" + "".join(slots)).pack
        self._launch = getattr(self._library, f"launch_{name}")
        self._launch.restype = ctypes.c_char_p

    def run(self, grid, block, values, order):
        """Launch with three-dimensional shapes, and with pointers given as addresses."""
        error = self._launch(struct.pack("7I", *grid, *block, ORDERS.index(order)), self._pack(*values))
        if error:
            raise KernelFault(f"{self.name}: {error.decode()}")

    def watch(self, ranges):
        """In a counted build, count the traffic to these (begin, end) addresses from now on."""
        self._library.watch_arrays(np.array(ranges, dtype=np.uint64).tobytes(), len(ranges))

    def bytes_moved(self):
        self._library.bytes_moved.restype = ctypes.c_uint64
        return self._library.bytes_moved()


load_kernel = cache(Kernel)
