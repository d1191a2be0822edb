"""The readers, by the name that the command gives to their problems."""

from collections.abc import Callable
from pathlib import Path

from ..gallery.residuals import LeastSquares
from .bal import read_bal
from .g2o import read_g2o
from .nist import read_nist

READERS: dict[str, Callable[[Path], LeastSquares]] = {
    "bundle-adjustment": read_bal,
    "pose-graph": read_g2o,
    "nist": read_nist,
}
