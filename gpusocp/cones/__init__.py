"""Cones: their description, and the algebra of block matrices on them."""

from .layout import Cones, blocks_of

__all__ = ["Cones", "blocks_of"]
