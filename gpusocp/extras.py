"""Importing optional packages."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import an optional module, or raise an `ImportError` that names the extra which provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} cannot be imported ({error}); install the '{extra}' extra: pip install 'gpusocp[{extra}]'",
            name=module,
        ) from error
