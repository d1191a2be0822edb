"""The constants of the algorithms."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

_PAPER_RESIDUALS = {1: (0.1, 0.01), 2: (1.0, 0.1), 3: (9.0, 0.9)}
_BELOW_ONE = ("cubic_decrease", "relative_residual", "radius_contraction")
_ABOVE_ONE = ("radius_expansion", "multiplier_growth")
_OPTIONAL = ("initial_radius", "forcing_power")


class _Default(float):
    """A value that the caller did not choose. It stays recognisable through `dataclasses.replace`."""

    field: str


# Each default in measured units, and a wide one that is harmless in any units.
_DEFAULTS = {
    "cubic_decrease": (1e-6, 1e-30),
    "sigma_low": (1e-6, 1e-30),
    "initial_sigma": (1e2, 1e20),
    "quadratic_residual": (1e7, 1e20),
}


def _default(name: str, wide: bool = False) -> float:
    value = _Default(_DEFAULTS[name][wide])
    value.field = name
    return value


def _widened(value: float) -> float:
    return _default(value.field, wide=True) if isinstance(value, _Default) else value


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The constants of I-TRACE, TRACE and ARC. Vary a setting with `dataclasses.replace`.

    Attributes
    ----------
    scale_free
        If true, the constants that carry units are multiples of a length and a gradient that the run
        measures for itself, and the refinements of docs/method.md are on. If false, they are plain
        numbers and the paper is followed to the letter.
    initial_radius, initial_cap
        δ₀ and Δ₀, always in the norm of steps. With no radius, one is chosen from the first Krylov step.
    cubic_decrease
        η: a step must lower f by η‖s‖³. For ARC, the least ratio of actual to predicted decrease.
    initial_sigma, sigma_low, sigma_high
        σ₀ and the bounds on λ/‖s‖ that contractions aim between.
    radius_contraction, radius_expansion, multiplier_growth
        γ_C, γ_E and γ_λ.
    quadratic_residual, relative_residual, curvature_bound
        ξ₁, ξ₂ and ξ₃ of the residual tests. ξ₂ is also ARC's κ_θ.
    forcing_power
        Subproblems are also solved to a relative residual of about (‖g‖/‖g₀‖) ** forcing_power.
        The local order of convergence is 1 + forcing_power, up to 2. None turns this off.

    Notes
    -----
    Unless given, η and σ̲ widen to 1e-30, and σ₀ and ξ₁ to 1e20, for ARC, for least squares and with
    `scale_free=False`. So do σ̲ and σ₀ where the σ that were given would be out of order with them.

    Examples
    --------
    >>> Parameters.paper(2).relative_residual
    0.1
    """

    scale_free: bool = True
    initial_radius: float | None = None
    initial_cap: float = math.inf
    cubic_decrease: float = _default("cubic_decrease")
    initial_sigma: float = _default("initial_sigma")
    sigma_low: float = _default("sigma_low")
    sigma_high: float = 1e20
    radius_contraction: float = 0.5
    radius_expansion: float = 1.1
    multiplier_growth: float = 2.0
    quadratic_residual: float = _default("quadratic_residual")
    relative_residual: float = 0.1
    curvature_bound: float = 1e6
    forcing_power: float | None = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.scale_free, bool):
            raise TypeError(f"scale_free must be True or False, not {self.scale_free!r}.")
        for name in (field.name for field in fields(self)[1:]):
            value = getattr(self, name)
            if isinstance(value, _Default) and value.field == name:
                object.__setattr__(self, name, _default(name, wide=not self.scale_free))
                continue
            if value is None and name in _OPTIONAL:
                continue
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, not {value!r}.")
            low, high = (1 if name in _ABOVE_ONE else 0), (1 if name in _BELOW_ONE else math.inf)
            if not (low < float(value) < high or (name == "initial_cap" and value == math.inf)):
                raise ValueError(f"{name} must lie strictly between {low} and {high}, but is {value}.")
            object.__setattr__(self, name, float(value))
        if not self._sigmas_are_ordered():
            for name in ("sigma_low", "initial_sigma"):
                object.__setattr__(self, name, _widened(getattr(self, name)))
        if not self._sigmas_are_ordered():
            raise ValueError("sigma_low must be below sigma_high, with initial_sigma between them.")
        if self.initial_radius is not None and self.initial_radius > self.initial_cap:
            raise ValueError("initial_radius must not exceed initial_cap.")

    def _sigmas_are_ordered(self) -> bool:
        return self.sigma_low <= self.initial_sigma <= self.sigma_high and self.sigma_low < self.sigma_high

    @classmethod
    def paper(cls, setting: int) -> "Parameters":
        """The constants of Curtis and Wang's experiments. Setting 1 solves subproblems best, 3 least."""
        if setting not in _PAPER_RESIDUALS:
            raise ValueError(f"The paper's settings are 1, 2 and 3, not {setting!r}.")
        quadratic, relative = _PAPER_RESIDUALS[setting]
        return cls(
            scale_free=False,
            initial_radius=1.0,
            initial_cap=100.0,
            cubic_decrease=1e-4,
            initial_sigma=1.0,
            sigma_low=0.01,
            sigma_high=100.0,
            quadratic_residual=quadratic,
            relative_residual=relative,
            forcing_power=None,
        )


def with_wide_defaults(parameters: Parameters) -> Parameters:
    """What the caller chose stays. The rest is passed as plain numbers, or it would narrow again."""
    changes: dict[str, Any] = {name: float(_widened(getattr(parameters, name))) for name in _DEFAULTS}
    changes["initial_sigma"] = min(changes["initial_sigma"], parameters.sigma_high)
    return replace(parameters, **changes)
