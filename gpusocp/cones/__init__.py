"""Cones: their description, and the algebra of block matrices on them."""

from .layout import Cones

__all__ = ["Cones"]
