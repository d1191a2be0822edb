"""The data's part of a Hessian, M = R⁻¹(H − R), in as few Lanczos steps as make the variances right.

All is in the prior's inner product. After k products the basis has k + 1 vectors, and the tridiagonal T lacks
its last entry. The one that gives I + T a last pivot of one leaves an error E = M − Q T Qᵀ that lies wholly
outside the first k vectors, and is semidefinite if M is. A few samples of the prior, multiplied once,
show E's trace and shape at every step. They also see what a Krylov sequence can miss: a repeated eigenvalue.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import EPS, Vector
from ..linalg.cholesky.memory import available_memory
from ..linalg.operators import Product
from ..linalg.space import VectorSpace
from .priors import Prior
from .remainder import remainder_of
from .stack import Stack

TOLERANCE = 0.01  # of each variance
_PROBES = 4
_SAFETY = 2.0  # times E's Frobenius norm, for the scatter of the trace's estimate and of single variances
_LARGEST_LEFT = 0.1  # a typical eigenvalue of E. A wide direction can matter while no variance shows it.
_MEMORY = 8  # steps, over which the shape of the latest vectors is averaged
_MOST_STEPS, _MEMORY_SHARE = 3000, 0.5
_BREAKDOWN = 1e-8
_ROUNDING = 100 * EPS  # of a product
_NEGLIGIBLE = 1e-5  # an eigenvalue
_LEAST_CURVATURE = 1e-6  # of the prior's
_MOST_ASYMMETRY = 1e-2
_MOST_RENEWALS = 2
_INEXACT = "the Hessian's products are too inexact, as from loose solves or single precision"
_TOO_WEAK = "it is lost in the rounding of so weak a prior's variances, so leave prior out"
_NOT_DEFINITE = (
    "The Hessian is not positive definite: in some direction it has next to none of the prior's curvature, "
    "or less. The point is no minimiser, or the objective does not include this prior, as it must, or the "
    "products are very inexact."
)


class LowRank(NamedTuple):
    eigenvalues: Vector  # falling
    eigenvectors: Vector  # rows
    variances: Vector
    errors: Vector  # of the variances
    shortfall: str | None  # why the tolerance was not reached


class _Probe:
    """A sample ξ and its image M ξ, both kept outside the basis, with what each had inside it."""

    def __init__(self, space: VectorSpace, operator: Product, sample: Vector, steps: int = 0) -> None:
        self._space, self.sample, self.image = space, sample, operator(sample)
        self.shares, self.image_shares = [0.0] * steps, list[float]()

    def remove(self, vector: Vector, image: Vector) -> None:
        _, share, image_share = self._space.dots(image, self.sample, self.image)
        self.sample -= share * vector
        self.image -= image_share * vector
        self.shares.append(share)
        self.image_shares.append(image_share)


class Lanczos:
    def __init__(self, hessian: Product, prior: Prior, generator: np.random.Generator) -> None:
        self._hessian, self._prior, self._generator, self._space = hessian, prior, generator, prior.space
        self._stack, self._rest = Stack(prior.space, prior.apply), remainder_of(prior, generator)
        self._rounding = EPS * self._rest.variances()  # of each term that is taken from the prior's variances
        self._dimension = int(prior.space.count(prior.free))
        self._alphas, self._betas, self._pivots = list[float](), [0.0], list[float]()
        self._inside, self._shape = self._space.zeros(), self._space.zeros()  # variances, and recent squares
        self._direction = self._space.zeros()  # of conjugate gradients: their squares sum to Q (I + T)⁻¹ Qᵀ
        self._last_entry = 0.0
        self._probes: list[_Probe] = []
        self._strays: list[Vector] = []  # the shares of earlier vectors in each product, which T leaves out

    def _operator(self, vector: Vector) -> Vector:
        prior = self._prior
        image = np.where(prior.free, self._hessian(vector), 0.0) - prior.apply(vector)
        if not math.isfinite(self._space.norm(image)):
            raise ValueError("A product with the Hessian is not finite. Test it with check_derivatives.")
        return prior.solve(image)

    def _sample(self) -> Vector:
        return self._prior.sample(self._generator, 1).ravel()

    def _extend(self, vector: Vector, scale: float) -> float:
        """Take the next vector, or a random one if nothing is left of it. Returns its entry in T."""
        coupling, image, stray = self._stack.orthogonalise(vector)
        self._strays.append(stray)
        length = coupling
        if not coupling > max(_BREAKDOWN, _ROUNDING * scale):
            coupling, (length, image, _) = 0.0, self._stack.orthogonalise(vector := self._sample())
        self._vector, self._image = vector / length, image / length
        self._stack.push(self._vector)
        self._rest.remove(self._vector, self._image)
        self._shape += (np.square(self._vector) - self._shape) / min(self._stack.count, _MEMORY)
        ratio = coupling / self._pivots[-1] if self._pivots else 0.0
        self._direction, self._last_entry = self._vector - ratio * self._direction, ratio * coupling
        return coupling

    def _step(self) -> None:
        image = self._operator(self._vector)
        self._alphas.append(alpha := self._space.dot(image, self._image))
        self._pivots.append(pivot := 1 + alpha - self._last_entry)
        if not pivot > _LEAST_CURVATURE:
            raise np.linalg.LinAlgError(_NOT_DEFINITE)
        self._inside += np.square(self._direction) / pivot
        for probe in self._probes:
            probe.remove(self._vector, self._image)
        if len(self._alphas) < self._dimension:
            latest = self._stack.rows[-2:]
            self._space.accumulate(image, -np.array([self._betas[-1], alpha])[-len(latest) :], [latest])
            self._betas.append(self._extend(image, abs(alpha) + self._betas[-1]))

    def _variances(self) -> Vector:
        if len(self._alphas) == self._dimension:
            return self._inside
        return self._inside + np.square(self._direction) + self._rest.variances()

    def _truncation(self) -> tuple[Vector, float, float]:
        """What E adds to each variance, a typical eigenvalue of E, and its Frobenius norm."""
        space, trace, square, squares = self._space, 0.0, 0.0, self._space.zeros()
        for probe in self._probes:
            share = self._betas[-1] * probe.shares[-1] + self._last_entry * space.dot(
                probe.sample, self._image
            )
            left = probe.image - share * self._vector
            _, along, length = space.dots(self._prior.apply(left), probe.sample, left)
            trace, square = trace + along / _PROBES, square + abs(length) / _PROBES
            squares += np.square(left) / _PROBES
        if not (norm := math.sqrt(square)):
            return squares, 0.0, 0.0
        errors = (abs(trace) + _SAFETY * norm) * (self._shape + squares / square) / 2
        return errors, square / max(abs(trace), norm), norm

    def _noise(self) -> float:
        """How far the probes' images are from what T predicts inside the basis, in the posterior's norm."""
        alphas, betas, total = np.array(self._alphas), np.array(self._betas[1:]), 0.0
        for probe in self._probes:
            shares = np.array([0.0, *probe.shares, self._space.dot(probe.sample, self._image)])
            gaps = (
                probe.image_shares
                - alphas * shares[1:-1]
                - betas * shares[2:]
                - self._betas[:-1] * shares[:-2]
            )
            total += float(np.sum(np.square(gaps) / self._pivots)) / _PROBES
        return math.sqrt(total)

    def _least_visible(self, noise: float) -> float:
        """The norm of E that errors alone could show: as much noise in every other direction, or rounding."""
        spread = noise * math.sqrt(self._dimension / len(self._alphas))
        return max(spread, _ROUNDING * max(map(abs, self._alphas)))

    def _asymmetry(self) -> float:
        """The norm of the stray shares relative to I + T: what inexact products can do to any variance."""
        count = len(self._strays) - 1
        strays, roots = np.zeros((count, count)), np.sqrt(self._pivots[:count])
        for column, stray in enumerate(self._strays[1:]):
            strays[: column + 1, column] = stray
        factor = np.diag(roots) + np.eye(count, k=-1) * (self._betas[1:] / roots)  # Cholesky's, of I + T
        for _ in range(2 if count else 0):
            strays = scipy.linalg.solve_triangular(factor, strays, lower=True).T
        return self._space.share(float(np.linalg.norm(strays + strays.T)))

    def _begin(self) -> None:
        self._probes = [_Probe(self._space, self._operator, self._sample()) for _ in range(_PROBES)]
        space, (one, other), apply = self._space, self._probes[:2], self._prior.apply
        size, there = (space.dot(apply(one.image), each) for each in (one.image, other.sample))
        if abs(there - space.dot(apply(other.image), one.sample)) > _MOST_ASYMMETRY * (1 + abs(size) ** 0.5):
            raise ValueError("The Hessian's products are not symmetric. Test them with check_derivatives.")
        self._extend(self._sample(), 0.0)

    def _renew_probes(self) -> None:
        """An image carries the errors of the large eigenvalues. That of what is left of a sample does not."""
        rows, steps = self._stack.rows[:-1], len(self._alphas)
        self._probes = [_Probe(self._space, self._operator, probe.sample, steps) for probe in self._probes]
        for probe in self._probes:
            shares = self._space.project([rows], self._prior.apply(probe.image))
            self._space.accumulate(probe.image, -shares, [rows])
            probe.image_shares = shares.tolist()

    @np.errstate(all="ignore")
    def _worst(self, errors: Vector, variances: Vector) -> float:
        return self._space.maximum(float(np.max(errors / variances, where=errors > 0, initial=0.0)))

    def _iterate(self) -> tuple[float, str | None]:
        """The worst relative error that is left in a variance, and why if that is too large."""
        space, renewals, renewed_at = self._space, 0, 0
        room = _MEMORY_SHARE * available_memory() / (8 * space.dimension)
        most = int(-space.maximum(-min(_MOST_STEPS, room)))
        self._begin()
        while True:  # each pass takes a step, of which there are at most `most`
            earlier = self._inside + np.square(self._direction)
            self._step()
            if len(self._alphas) == self._dimension:
                return 0.0, None
            (errors, typical, norm), variances = self._truncation(), self._variances()
            enough = (worst := self._worst(errors, variances)) <= TOLERANCE and typical <= _LARGEST_LEFT
            # Where E has few directions the probes may all nearly miss them, so the last step has a say too.
            change = np.abs(earlier + np.square(self._vector) - self._inside - np.square(self._direction))
            if enough and (worst := max(worst, self._worst(change, variances))) <= TOLERANCE:
                return worst, None
            if (steps := len(self._alphas)) >= most:
                return worst, f"the data inform more directions than the {most:,} that can be kept"
            if enough:
                continue
            if (noise := self._noise()) > norm:
                if renewals == _MOST_RENEWALS:
                    return worst + noise, _INEXACT
                self._renew_probes()
                renewals += 1
            elif steps >= 2 * renewed_at and norm < self._least_visible(noise):
                self._renew_probes()
                renewed_at = steps

    def run(self) -> LowRank:
        if not self._dimension:
            return LowRank(np.zeros(0), np.zeros((0, self._space.size)), self._inside, self._shape, None)
        worst, shortfall = self._iterate()
        count = self._stack.count
        diagonal, beside = [*self._alphas, self._last_entry][:count], self._betas[1:count]
        # From one rank, so that all turn their slices alike.
        values, vectors = self._space.share(scipy.linalg.eigh_tridiagonal(diagonal, beside))
        if not 1 + values[0] > _LEAST_CURVATURE:
            raise np.linalg.LinAlgError(_NOT_DEFINITE)
        self._rest.sharpen(self._stack, self._dimension - count)
        kept, variances = np.flatnonzero(np.abs(values) > _NEGLIGIBLE)[::-1], self._variances()
        if (asymmetry := self._asymmetry()) > TOLERANCE:
            shortfall = shortfall or _INEXACT
        if self._worst(rounding := count * self._rounding, variances) > TOLERANCE:
            shortfall = shortfall or _TOO_WEAK
        # The probes tell how large the worst error is far better than where.
        errors = (worst + asymmetry) * variances + rounding + self._rest.errors()
        eigenvectors = self._stack.into_combinations(vectors[:, kept])
        return LowRank(values[kept], eigenvectors, variances, errors, shortfall)
