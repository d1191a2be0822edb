"""Timing us beside other solvers, on the same callbacks."""
