"""Approximate inverses of JᵀW J + λD, made from the Jacobian."""

from .menu import KINDS, NormalMenu
from .solvers import NormalFactor

__all__ = ["KINDS", "NormalFactor", "NormalMenu"]
