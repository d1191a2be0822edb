"""Steps under bounds. docs/method.md has the account."""

from .steps import Again, BentSteps

__all__ = ["Again", "BentSteps"]
