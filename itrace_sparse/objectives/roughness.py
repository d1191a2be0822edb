"""Noise in a function, from differences that cancel its smooth part (Hamming, 1971)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace

_LEAST_SPACING = 1024 * EPS
_WIDENING, _MOST_WIDENINGS = 30.0, 24
_FOURTH_DIFFERENCE = 70**0.5  # of independent errors of size one


def roughness(
    function: Callable[[Vector], Any], x: Vector, centre: Any, spacing: Vector, space: VectorSpace,
    domain: Domain,
) -> Any:  # fmt: skip
    """The standard deviation of each output about a smooth curve. `function` gives None if it fails.

    Cancellation and single precision leave a staircase, so the spacing widens until the outputs change:
    most of them, or as many as are going to.
    """
    spacing = np.copysign(np.maximum(np.abs(spacing), _LEAST_SPACING * np.abs(x)), space.random(0))
    widenings, changed = 0, 0.0
    for tries in range(_MOST_WIDENINGS):
        # A clipped sample would look like noise.
        wider = domain.both_ways(x, (x + _WIDENING ** bool(tries) * spacing) - x, 3.5)
        sample = function(x + wider)
        share = space.maximum(
            1.0 if sample is None else float(np.mean(sample != centre) if np.size(centre) else 0)
        )
        if changed and (sample is None or share <= changed):
            break
        spacing, ahead, widenings, changed = wider, sample, tries, share
        if changed > 0.5:
            break
    samples = [centre if k == 0 else ahead if k == 1 else function(x + k * spacing) for k in range(-3, 4)]
    if any(sample is None for sample in samples):
        return 0.0 * centre
    with np.errstate(all="ignore"):
        differences = np.diff(np.subtract(samples, centre), 4, axis=0)
        tread = np.abs(ahead - centre) / _WIDENING**2 if widenings else 0.0
        return np.nan_to_num(
            np.maximum(np.abs(differences).max(axis=0) / _FOURTH_DIFFERENCE, tread), posinf=0.0
        )
