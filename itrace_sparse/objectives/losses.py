"""Robust losses ρ(z) of a squared norm z, with scipy's scaling, and the rows that each applies to."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Vector, nonnegative

Derivatives: TypeAlias = tuple[Vector, Vector, Vector]  # ρ, ρ′ and ρ″


def _linear(z: Vector) -> Derivatives:
    return z, np.ones(z.size), np.zeros(z.size)


def _huber(z: Vector) -> Derivatives:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / (root * z))


def _soft_l1(z: Vector) -> Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / (root * (1 + z))


def _cauchy(z: Vector) -> Derivatives:
    return np.log1p(z), 1 / (1 + z), -1 / np.square(1 + z)


def _arctan(z: Vector) -> Derivatives:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


def _geman_mcclure(z: Vector) -> Derivatives:
    share = 1 / (1 + z)
    return z * share, share * share, -2 * share * share * share


def _tukey(z: Vector) -> Derivatives:
    rest = 1 - (z := np.minimum(z, 1.0))
    return z * (rest + z * z / 3), rest * rest, -2 * rest


def _truncated(z: Vector) -> Derivatives:
    return np.minimum(z, 1.0), np.where(z <= 1, 1.0, 0.0), np.zeros(z.size)


KINDS: dict[str, Callable[[Vector], Any]] = {
    "linear": _linear,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
    "geman-mcclure": _geman_mcclure,
    "tukey": _tukey,
    "truncated": _truncated,
}
_CONVEX = ("linear", "huber", "soft_l1")


class Loss:
    """A robust loss for `least_squares`, on single residuals or on the norms of blocks of them.

    A block r adds ½ scale² ρ(‖r‖² / scale²) to the cost. Pass one as `loss`, or a list with disjoint rows.
    Other rows stay plain.

    Parameters
    ----------
    kind : str or callable
        "huber", "soft_l1", "cauchy", "arctan", "geman-mcclure", "tukey", "truncated" or "linear". A function
        ``kind(z)`` returns ρ, ρ′ and ρ″ as three rows.
    scale : float
        The norm at which a block starts to count as an outlier.
    rows : mask, indices or slice, optional
        The residuals that it applies to; by default all. Indices count in the raveled residuals.
    block : int
        So many consecutive residuals among `rows` share one weight, as those of an edge or an image point do.
    graduated : bool
        Approach a loss that is not convex in stages, which finds the inliers from a poor start.

    Examples
    --------
    >>> import numpy as np
    >>> points = np.array([[1.0, 2.0], [1.2, 2.2], [0.8, 1.8], [1.0, 50.0]])
    >>> loss = Loss("truncated", 1.0, block=2, graduated=True)
    >>> result = least_squares(lambda x: x - points, [30.0, 30.0], loss=loss)
    >>> result.x.round(6), result.weights[::2]
    (array([1., 2.]), array([1., 1., 1., 0.]))
    """

    def __init__(
        self, kind: str | Callable[[Vector], Any], scale: float = 1.0, *, rows: Any = None, block: int = 1,
        graduated: bool = False,
    ) -> None:  # fmt: skip
        if not (callable(kind) or (isinstance(kind, str) and kind in KINDS)):
            raise ValueError(f"loss must be a function or one of {tuple(KINDS)}, not {kind!r}.")
        if graduated not in (False, True):
            raise TypeError(f"graduated must be True or False, not {graduated!r}.")
        self.kind, self.scale = kind, _as_scale("scale", scale)
        self.graduated = bool(graduated) and kind not in _CONVEX
        self.rows = rows if rows is None or isinstance(rows, slice) else _as_rows(rows)
        try:
            self.block = operator.index(block)
        except TypeError:
            self.block = 0
        if self.block < 1:
            raise ValueError(f"block must be a whole number of residuals, at least 1, not {block!r}.")

    def __repr__(self) -> str:
        with np.printoptions(threshold=6):
            rest = f"rows={self.rows!r}, block={self.block}, graduated={self.graduated}"
        return f"Loss({self.kind!r}, {self.scale}, {rest})"


def _as_scale(name: str, value: float) -> float:
    if not 0 < (scale := nonnegative(name, value)) < np.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return scale


def _as_rows(rows: Any) -> Any:
    array = np.array(rows).ravel()
    if array.size and array.dtype.kind not in "biu":
        raise TypeError(f"rows must be a mask, whole indices or a slice, but holds {array.dtype}.")
    return array if array.dtype == bool else array.astype(np.intp)


def as_losses(loss: Any, f_scale: float) -> list[Loss]:
    """From the arguments of `least_squares`."""
    scale = _as_scale("f_scale", f_scale)
    if not isinstance(loss, Loss | list | tuple):
        return [] if isinstance(loss, str) and loss == "linear" else [Loss(loss, scale)]
    losses = [loss] if isinstance(loss, Loss) else list(loss)
    if strangers := [each for each in losses if not isinstance(each, Loss)]:
        raise TypeError(f"A list of losses must hold only Loss objects, not {strangers[0]!r}.")
    if scale != 1:
        raise ValueError("f_scale does not apply to a Loss. Give it as the Loss's scale.")
    return losses


def rows_of(losses: Sequence[Loss], size: int) -> list[Any]:
    """The rows of each among so many residuals, as indices or a slice."""
    owners, found = np.full(size, -1), []
    for number, loss in enumerate(losses):
        name = f"loss[{number}]" if len(losses) > 1 else "The loss"
        rows = _indices(slice(None) if loss.rows is None else loss.rows, size, name)
        if (twice := np.flatnonzero(np.bincount(rows, minlength=size) > 1)).size:
            raise ValueError(f"{name} names {_listed(twice)} more than once. Name each row once.")
        if (shared := rows[owners[rows] >= 0]).size:
            other = owners[shared[0]]
            raise ValueError(
                f"loss[{other}] and {name} both take {_listed(shared[owners[shared] == other])}. "
                "Give each row to one loss only."
            )
        if left := rows.size % loss.block:
            raise ValueError(
                f"{name} has {rows.size} rows, which do not divide into blocks of {loss.block}: that leaves "
                f"{_listed(rows[-left:])} over. Correct its rows or its block."
            )
        owners[rows] = number
        consecutive = rows.size and (np.diff(rows) == 1).all()
        found.append(slice(rows[0], rows[-1] + 1) if consecutive else rows)
    return found


def _indices(rows: Any, size: int, name: str) -> Any:
    if isinstance(rows, slice):
        return np.arange(size)[rows]
    if rows.dtype == bool:
        if rows.size != size:
            raise ValueError(
                f"{name} has a mask of {rows.size} rows, but there are {size} residuals. "
                "A mask needs an entry for each residual, not for each block."
            )
        return np.flatnonzero(rows)
    if (outside := rows[(rows < -size) | (rows >= size)]).size:
        raise ValueError(f"{name} names {_listed(outside)}, but there are only {size} residuals.")
    return rows % max(size, 1)


def _listed(rows: Any) -> str:
    more = f" and {rows.size - 6} more" if rows.size > 6 else ""
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:6]))}{more}"
