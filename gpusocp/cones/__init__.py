"""Cones: their description, and the algebra of block matrices on them."""

from .layout import Cones, layout_of

__all__ = ["Cones", "layout_of"]
