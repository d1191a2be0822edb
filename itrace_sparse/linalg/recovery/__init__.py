"""A sparse matrix from its products alone, with no pattern given and in any numbering."""

from .colouring import colour_columns
from .dependence import extend_pattern, find_pattern
from .front import allowance, look_at, recover_jacobian, recover_symmetric
from .look import Look
from .prober import Products
from .recovered import Recovered

__all__ = [
    "Look",
    "Products",
    "Recovered",
    "allowance",
    "colour_columns",
    "extend_pattern",
    "find_pattern",
    "look_at",
    "recover_jacobian",
    "recover_symmetric",
]
