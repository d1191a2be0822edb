"""Test problems, data readers and the `itrace-sparse` command.

The names in `__all__` are the public interface. The submodules are not part of it.
"""

from .gallery import load, names

__all__ = ["load", "names"]
