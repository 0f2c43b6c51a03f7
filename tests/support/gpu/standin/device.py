"""The state of the pretend GPU: its memory, its streams and its counters."""

import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

DEFAULT_MEMORY = 16 << 30


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"

    def __init__(self, size, total, limit=0):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes).")


@dataclass
class Counts:
    """What was asked of the device over some stretch of a test."""

    launches: int = 0  # our kernels, and one for each array operation
    kernels: Counter = field(default_factory=Counter)  # launches of our kernels, by name
    programs: set = field(default_factory=set)  # what CUDA would compile: our sources, and each kind of array operation
    synchronisations: int = 0
    allocations: int = 0
    uploads: list = field(default_factory=list)  # bytes of each transfer to the device
    downloads: list = field(default_factory=list)
    traffic: Counter = field(default_factory=Counter)  # bytes moved by each kernel, in a counted build
    # Of the array operations on matrices: bytes read and written, dense operations in float64 ("flops") and float32
    # ("flops32"), those with a vector ("vector_flops", "vector_flops32"), and columns factored.
    matrix_work: Counter = field(default_factory=Counter)

    @property
    def largest_transfer(self):
        return max(self.uploads + self.downloads, default=0)


class _Thread(threading.local):
    """The current device, stream and error state, as in CuPy."""

    device_id = 0


class Device:
    """What a test may read and set. `counts` covers the whole test, and `counting()` a part of it."""

    active = None

    def __init__(self, build="plain"):
        self.build = build
        self.order = "shuffled"  # of threads and blocks
        self.memory_limit = DEFAULT_MEMORY
        self.live_bytes = self.peak_bytes = 0
        self.cached_bytes = 0  # what a test pretends that the pool holds for reuse, out of reach of other libraries
        self.in_flight = []  # the host arrays that `set` may still be reading, with what they held
        self.landed = 0  # how many such transfers have been waited for
        self.outside_pool = {}  # what a library holds until it is told to free it
        self.largest_pinned = 0  # bytes of one page-locked host buffer
        self.counts = Counts()
        self.recorders = [self.counts]
        self.thread = _Thread()

    @contextmanager
    def counting(self):
        """Yield a fresh `Counts` that records until the context ends. Such contexts may nest."""
        self.recorders.append(Counts())
        try:
            yield self.recorders[-1]
        finally:
            self.recorders.pop()

    @property
    def current_id(self):
        return self.thread.device_id

    def launch(self, kernel=None, traffic=0, program=None):
        """Count one launch: of our `kernel`, which moved `traffic` bytes, or else of an array operation."""
        for counts in self.recorders:
            counts.launches += 1
            if program:
                counts.programs.add(program)
            if kernel:
                counts.kernels[kernel] += 1
                counts.traffic[kernel] += traffic

    def work_on_matrices(self, name, *arrays):
        """Count the bytes, flops and pivots of an operation on matrices. `arrays` are its operands, then its result."""
        matrices = [array for array in arrays if getattr(array, "ndim", 0) == 2]
        if not matrices:
            return
        work = Counter(bytes=sum(matrix.nbytes for matrix in matrices))
        flops = "flops32" if matrices[0].dtype == "float32" else "flops"
        if name == "cholesky":
            work.update({flops: len(matrices[0]) ** 3 / 3, "pivots": len(matrices[0])})
        elif name == "syrk":
            work.update({flops: matrices[0].size * len(matrices[0])})
        elif name in ("matmul", "solve_triangular") and len(matrices) == 3:
            work.update({flops: (1 + (name == "matmul")) * matrices[0].size * matrices[1].shape[1]})
        elif name in ("matmul", "solve_triangular"):
            work.update({f"vector_{flops}": (1 + (name == "matmul")) * matrices[0].size})
        for counts in self.recorders:
            counts.matrix_work.update(work)

    def synchronise(self):
        for counts in self.recorders:
            counts.synchronisations += 1

    def land(self, transfers):
        """Wait until this many transfers by `set` have ended, and check that no source changed while it was sent."""
        while self.landed < transfers:
            source, contents = self.in_flight.pop(0)
            self.landed += 1
            if source.tobytes() != contents:
                raise RuntimeError("a host buffer changed while it was being sent")

    @property
    def started(self):
        return self.landed + len(self.in_flight)

    def upload(self, size):
        for counts in self.recorders:
            counts.uploads.append(size)

    def download(self, size, blocking=True):
        for counts in self.recorders:
            counts.downloads.append(size)
            counts.synchronisations += blocking


class Allocation:
    """Device memory, shared by an array and its views."""

    __slots__ = ("device", "device_id", "owner", "size")

    def __init__(self, owner, size):
        device = self.device = Device.active
        self.owner = owner
        self.size = 0
        self.device_id = device.current_id
        if size > device.memory_limit - device.live_bytes:
            raise OutOfMemoryError(size, device.live_bytes)
        self.size = size
        device.live_bytes += size
        device.peak_bytes = max(device.peak_bytes, device.live_bytes)
        for counts in device.recorders:
            counts.allocations += size > 0

    def __del__(self):
        self.device.live_bytes -= self.size
