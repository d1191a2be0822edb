"""Algebraic multigrid: pyamg chooses the coarse points, and jitted kernels do the rest."""

from .hierarchy import Hierarchy
from .nodes import find_block_size, near_null_space

__all__ = ["Hierarchy", "find_block_size", "near_null_space"]
