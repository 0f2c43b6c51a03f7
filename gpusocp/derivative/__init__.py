"""Derivatives of a solution with respect to the problem's data, by implicit differentiation.

`reverse` has the public `gradients`, and `batched` does the same for a batch. Both solve the linearised optimality
conditions once: `factored` by a factorisation, or `matrix_free` by MINRES.
"""

from .reverse import Gradients, gradients

__all__ = ["Gradients", "gradients"]
