"""The front door for covariances."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..status import Stop
from ..uncertainty.lanczos import TOLERANCE, Lanczos
from ..uncertainty.posterior import Posterior
from ..uncertainty.priors import as_prior
from ..uncertainty.public import Covariance, generator_for
from ..uncertainty.spread import Spread
from .sources.base import Source
from .sources.choice import source_for
from .sources.fit import FitSource


def covariance(source: Any, x: Any = None, *, prior: Any = None, rescale: bool = False) -> Covariance:
    """The covariance of the unknowns at a minimiser: the inverse of JᵀW J, or of the Hessian.

    Unknowns that are fixed or on a bound are held there. docs/uncertainty.md has the details.

    Parameters
    ----------
    source : result, matrix, operator or Problem
        The result of `least_squares`; or the Hessian of a negative log-likelihood; or a problem with that f.
        A problem needs only `fun` and `jac`.
    x : array_like or result, optional
        The point for a problem, or for a Hessian an array shaped as the unknowns. The result of the solve
        also brings its status, its active bounds and its communicator.
    prior : number, vector, matrix or Metric, optional
        The precision R of a Gaussian prior **that the objective already includes**. The covariance is then
        R⁻¹ less a term of low rank, from Hessian products. A `ReducedProblem` gives Gauss-Newton's.
    rescale : bool
        For a fit whose residuals are not divided by their standard deviations: multiply by their variance
        as the fit estimates it, as `scipy.optimize.curve_fit` does.

    Returns
    -------
    Covariance
        With an `OptimizeWarning` if the result is no success, a Hessian is singular, a narrow loss biases
        `rescale`, or a posterior falls short of its accuracy. A Hessian with negative curvature raises
        numpy's `LinAlgError`.

    Examples
    --------
    >>> fit = least_squares(lambda x: x[0] - [1.0, 2.0, 3.0, 2.0], [0.0, 0.0])
    >>> covariance(fit).variances.round(6)
    array([0.25,  inf])
    """
    if not (np.isscalar(rescale) or rescale is None) or rescale not in (False, True, None):
        raise TypeError(
            f"rescale must be True or False, not {rescale!r}. If you know the noise, divide the residuals by "
            "their standard deviations."
        )
    if isinstance(prior, bool | np.bool_):
        raise TypeError(f"prior must be the prior's precision, not {prior}. For no prior, leave it out.")
    try:
        found = source_for(source, x)
        try:
            if rescale and not (isinstance(found, FitSource) and prior is None):
                raise ValueError("rescale is for the result of least_squares, with no prior. Leave it out.")
            answer = _direct(found, rescale) if prior is None else _posterior(found, prior)
            found.check_stationary(answer)
        finally:
            found.space.team.close()
    except Stop as stop:
        raise ValueError(str(stop)) from None
    for doubt in found.doubts:
        warnings.warn(doubt, OptimizeWarning, 2)
    return answer


def _direct(source: Source, rescale: bool) -> Covariance:
    if source.space.distributed:
        raise ValueError(
            "Under MPI a covariance needs a prior. Or gather the matrix on one rank, and pass that."
        )
    spread = source.spread()
    deviation = source.deviation(spread.rank) if rescale and isinstance(source, FitSource) else 1.0
    return Covariance(spread, source.space, deviation)


def _posterior(source: Source, given: Any) -> Covariance:
    space, held = source.space, source.held
    prior = as_prior(given, space, held)
    low_rank = Lanczos(source.gauss_newton_product, prior, generator_for(0, space)).run()
    if isinstance(source, FitSource) and low_rank.eigenvalues.min(initial=0.0) < -0.1:
        raise ValueError("The residuals do not include this prior. Add its rows to them, and fit again.")
    if low_rank.shortfall:
        source.doubts.append(
            f"The covariance may be off by more than {TOLERANCE:.0%}: {low_rank.shortfall}. "
            "variance_errors has estimates."
        )
    return Covariance(Spread.of_definite(Posterior(prior, low_rank), held), space, low_rank=low_rank)
