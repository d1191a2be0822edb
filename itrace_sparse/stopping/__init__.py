"""Verdicts: converged, stalled or diverging."""
