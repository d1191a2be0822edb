"""A sparse matrix from its products alone, with no pattern given and in any numbering."""

from .accuracy import misfits, tolerance_for
from .dependence import extend_pattern, find_pattern
from .front import look_at, most_products, recover_jacobian, recover_symmetric
from .look import Look
from .prober import Products
from .recovered import Recovered

__all__ = [
    "Look",
    "Products",
    "Recovered",
    "extend_pattern",
    "find_pattern",
    "look_at",
    "misfits",
    "most_products",
    "recover_jacobian",
    "recover_symmetric",
    "tolerance_for",
]
