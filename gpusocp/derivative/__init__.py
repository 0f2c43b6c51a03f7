"""Derivatives of a solution with respect to the problem's data."""

from .reverse import Gradients, gradients

__all__ = ["Gradients", "gradients"]
