"""A strict stand-in for `cupy` and `cupyx` that runs kernels on the emulator and counts what a GPU would be asked."""

from .device import Counts, Device
from .modules import MODULES, installed

__all__ = ["MODULES", "Counts", "Device", "installed"]
