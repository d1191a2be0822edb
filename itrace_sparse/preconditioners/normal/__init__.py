"""Approximate inverses of JᵀW J + λD, chosen from the Jacobian."""

from .preconditioner import NormalPreconditioner

__all__ = ["NormalPreconditioner"]
