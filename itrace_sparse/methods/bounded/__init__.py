"""Steps under bounds. docs/method.md has the account."""

from .steps import BoxStep

__all__ = ["BoxStep"]
