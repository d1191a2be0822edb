"""Test problems, data readers and the `itrace-sparse` command.

The names in `__all__` are the public interface. The submodules are not part of it.
"""

from .gallery.catalogue import load, names
from .readers.bal import read_bal
from .readers.g2o import read_g2o
from .readers.nist import read_nist

__all__ = ["load", "names", "read_bal", "read_g2o", "read_nist"]
