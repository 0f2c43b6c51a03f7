"""Cones: the caller's description of them, the maps that rotate and scale them, and products with block matrices."""

from .layout import Cones, layout_of

__all__ = ["Cones", "layout_of"]
