"""Conversion of what users hand us into the arrays the kernels expect."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)


def real_array(value: Any, name: str) -> NDArray[Any]:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries, which have no value. Fill them with .filled(), or leave them out."
        )
    array = np.asarray(value)
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, but must be real. Treat real and imaginary parts as separate entries."
        )
    try:
        if value is not None and array.dtype.kind == "O":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold real numbers, but is {type(value).__name__} ({array.dtype}).")


def as_vector(value: Any, size: int, name: str, shape: tuple[int, ...] = ()) -> Vector:
    """View a vector, or an array of that `shape`, as a contiguous float64 vector. It may share memory."""
    array = real_array(value, name)
    if array.shape != (size,):
        if array.size != size or (max(array.shape, default=1) != size and array.shape != shape):
            expected = f"x's shape {shape}" if len(shape) > 1 else f"a vector of length {size}"
            raise ValueError(f"{name} has shape {array.shape}, but {expected} was expected.")
        array = array.reshape(size)
    # A read-only array would make numba compile every kernel a second time.
    return np.ascontiguousarray(array, dtype=np.float64) if array.flags.writeable else array.astype(float)


def as_scalar(value: Any, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = real_array(value, name)
    if array.size != 1:
        raise ValueError(
            f"{name} has shape {array.shape}, but one number was expected. "
            "For a vector of residuals, use least_squares."
        )
    return float(array.item())


def as_start(x0: Any, *, name: str = "x0", may_be_empty: bool = False) -> Vector:
    """A private copy of the starting point, in its own shape."""
    if x0 is None:
        raise ValueError(f"{name} is missing. Pass it, or give the problem an x0 attribute.")
    array = np.atleast_1d(real_array(x0, name))
    if array.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty, but must have at least one entry.")
    if not np.isfinite(array).all():
        index = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name}[{index}] is NaN or infinite, but must be finite.")
    return array.astype(np.float64, order="C")


def precision_of(value: Any) -> float:
    """The unit roundoff of a user's output: float32 results carry float32 noise."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fc" and dtype.itemsize <= 8 and dtype != np.float64:
        return float(np.finfo(dtype).eps)
    return EPS


def nonnegative(name: str, value: Any, least: float = 0) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) >= least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return float(value)


def positive(diagonal: Vector) -> Vector:
    """The sizes of the entries, with a typical one in place of those that are zero or not finite."""
    sizes = np.abs(diagonal)
    known = (sizes > 1e-290) & (sizes < np.inf)
    return sizes if known.all() else np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)
