"""From the option `bounds`, in any of its forms, to a box."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np

from ..arrays import Vector, real_array
from ..linalg.domain import Box, Domain
from ..linalg.space import VectorSpace

# What a plain sequence means: a pair for each unknown, (lower, upper), or the latter if it holds two arrays.
Form: TypeAlias = Literal["pairs", "sides", "either"]

_ADVICE = "Pass scipy.optimize.Bounds(lower, upper), each side a number or an array shaped like x0."


def domain_for(bounds: Any, form: Form, shape: tuple[int, ...], space: VectorSpace) -> Domain:
    sides = None
    with space.together():
        if bounds is not None:
            sides = _checked_sides(bounds, form, shape, space)
    if space.everywhere(sides is None or not np.isfinite(sides).any()):
        return Domain()
    lower, upper = sides or (np.full(space.size, -math.inf), np.full(space.size, math.inf))
    return Box(lower, upper, space)


def _checked_sides(
    bounds: Any, form: Form, shape: tuple[int, ...], space: VectorSpace
) -> tuple[Vector, Vector] | None:
    limits = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        given = limits if hasattr(bounds, "lb") else _sides(bounds, form, space.size)
        spreads = form != "sides" or hasattr(bounds, "lb")  # whether a list of one stands for a number
        lower, upper = _side(given[0], "lower", shape, spreads), _side(given[1], "upper", shape, spreads)
    except (TypeError, ValueError):
        if _limits_nothing(limits):
            return None
        raise
    empty = ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        i = int(np.argmax(empty))
        index = tuple(map(int, np.unravel_index(i, shape))) if len(shape) > 1 else i
        place = f"index {index}" + (f" of rank {space.rank}" if space.distributed else "")
        if math.isnan(lower[i]) or math.isnan(upper[i]):
            raise ValueError(f"The bounds at {place} hold NaN. Where there is no bound, use -inf or inf.")
        raise ValueError(
            f"The bounds at {place} are crossed: no finite x has {lower[i]} <= x <= {upper[i]}. "
            "Each lower bound must be at most its upper bound."
        )
    return lower, upper


def _sides(bounds: Any, form: Form, size: int) -> tuple[Any, Any]:
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise TypeError(f"bounds cannot be {bounds!r}. {_ADVICE}")
    items = bounds if isinstance(bounds, np.ndarray) else list(bounds)
    if len(items) == 2:
        numbers = any(item is None or np.isscalar(item) for item in items)
        arrays = isinstance(bounds, tuple) and all(isinstance(item, np.ndarray) for item in items)
        if form == "sides" or (numbers and not any(isinstance(item, tuple) for item in items)):
            return items[0], items[1]
        if form == "either" and arrays:
            return items[0], items[1]
    if form == "sides":
        raise ValueError(f"bounds must be (lower, upper), but has {len(items)} items. {_ADVICE}")
    if len(items) not in (1, size):
        raise ValueError(
            f"bounds has {len(items)} pairs for {size} unknowns, so they part at index "
            f"{min(len(items), size)}. Give each unknown a pair (lower, upper). {_ADVICE}"
        )
    if isinstance(items, np.ndarray) and items.shape[1:] == (2,):
        return items[:, 0], items[:, 1]
    for index, pair in enumerate(items):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(
                f"The bounds at index {index} are {pair!r}, not a pair (lower, upper). {_ADVICE}"
            )
    return [pair[0] for pair in items], [pair[1] for pair in items]


def _side(limits: Any, name: str, shape: tuple[int, ...], spreads: bool) -> Vector:
    missing, size = math.inf if name == "upper" else -math.inf, math.prod(shape)
    if limits is None or isinstance(limits, list | tuple) or getattr(limits, "dtype", None) == np.dtype("O"):
        limits = np.array(limits, dtype=object)
        entries = [missing if limit is None else np.asarray(limit).item() for limit in limits.flat]
        limits = np.reshape(entries, limits.shape)
    array = real_array(limits, f"The {name} bound").astype(np.float64)
    if array.size == size and array.squeeze().ndim <= 1 and (array.ndim == 1 or len(shape) == 1):
        return array.ravel()
    if spreads or array.shape != (1,):
        with suppress(ValueError):
            return np.broadcast_to(array, shape).flatten()
    raise ValueError(
        f"The {name} bounds have shape {array.shape} and x0 has {shape}, so they part at index "
        f"{min(array.size, size)}. {_ADVICE}"
    )


def _limits_nothing(limits: Any) -> bool:
    if isinstance(limits, Iterable) and not isinstance(limits, str) and getattr(limits, "ndim", 1) > 0:
        return all(_limits_nothing(entry) for entry in limits)
    return limits is None or limits in (-math.inf, math.inf)
