"""Problems on which progress is slow or the minimum is singular, and solvers that judge an answer."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import spsolve


def grid_edges(rows, columns):
    """The two ends of each edge down the grid, then of each edge across it."""
    nodes = np.arange(rows * columns).reshape(rows, columns)
    return np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])


def grid_laplacian(side):
    """With free edges, so that constants cost nothing."""
    tails, heads = grid_edges(side, side)
    nodes = scipy.sparse.eye_array(side**2, format="csr")
    incidence = nodes[heads] - nodes[tails]
    return scipy.sparse.csr_array(incidence.T @ incidence)


def scatter(blocks, rows, columns, shape):
    """The sum of `blocks[k]`, each placed at `rows[k]` and `columns[k]`."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)


def entries(nodes, width):
    return width * nodes[:, None] + np.arange(width)


class Skyrmion:
    """A chiral magnet on a square lattice. Spins are v / |v|, so f is flat along every v."""

    def __init__(self, side, seed=0):
        spacing = 0.25
        tails, heads = grid_edges(side, side)
        chiral = np.zeros((len(tails), 3, 3))
        chiral[np.arange(len(tails)), 2, (heads - tails == 1).astype(int)] = 1.1 * spacing
        bonds = scatter(chiral - chiral.mT, entries(tails, 3), entries(heads, 3), (3 * side**2,) * 2)
        easy_axis = scipy.sparse.diags_array(np.tile([2.0, 2, 0], side**2) * spacing**2)
        exchange = scipy.sparse.kron(grid_laplacian(side), 2 * scipy.sparse.eye_array(3))
        self.coupling = scipy.sparse.csr_array(exchange + bonds + bonds.T + easy_axis)
        line = spacing * (np.arange(side) - (side - 1) / 2)
        place = np.add.outer(line, 1j * line).ravel()
        wall = np.abs(place) - min(3, line[-1] / 2)
        tilt = np.exp(1j * np.angle(place)) / np.cosh(wall)
        spins = np.column_stack([tilt.real, tilt.imag, np.tanh(wall)])
        self.x0 = self._spins(spins + np.random.default_rng(seed).normal(0, 0.1, spins.shape))[0].ravel()

    @np.errstate(invalid="ignore")
    def _spins(self, x):
        vectors = x.reshape(-1, 3)
        lengths = np.sqrt(np.sum(vectors**2, axis=1))[:, None]
        spins = vectors / lengths
        return spins, lengths, (self.coupling @ spins.ravel()).reshape(-1, 3)

    def fun(self, x):
        spins, _, field = self._spins(x)
        return np.sum(spins * field) / 2

    def jac(self, x):
        spins, lengths, field = self._spins(x)
        return ((field - np.vecdot(spins, field)[:, None] * spins) / lengths).ravel()

    def hess(self, x):
        spins, lengths, field = self._spins(x)
        own = entries(np.arange(len(spins)), 3)
        radial, mixed = (np.einsum("ki,kj->kij", spins, other) for other in (spins, field))
        bend = np.vecdot(spins, field)[:, None, None] * (3 * radial - np.eye(3)) - mixed - mixed.mT
        tangent = scatter((np.eye(3) - radial) / lengths[:, None], own, own, self.coupling.shape)
        bends = scatter(bend / lengths[:, None] ** 2, own, own, self.coupling.shape)
        return tangent @ self.coupling @ tangent + bends


class Tube:
    """As-rigid-as-possible deformation of a tube whose end rings are held, one of them bent and twisted.

    A vertex has a position and a turn, in Rodrigues's modified parameters. The residuals stay large, so that
    Gauss-Newton converges slowly.
    """

    def __init__(self, rings, around, angle=np.pi / 2):
        ring, place = np.divmod(np.arange(rings * around), around)
        section = np.exp(2j * np.pi * place / around)
        rest = np.column_stack([section.real, section.imag, 10 * ring / (rings - 1)])
        vertices, beside = np.arange(len(rest)), ring * around + (place + 1) % around
        tails = np.concatenate([vertices, vertices[:-around], vertices[:-around]])
        heads = np.concatenate([beside, vertices[around:], beside[around:]])
        self.tails, self.heads = np.append(tails, heads), np.append(heads, tails)
        self.spokes = rest[self.heads] - rest[self.tails]
        start, end = np.pad(rest, [(0, 0), (0, 3)]), section[:around] * np.exp(1j * angle)
        start[-around:, :3] = np.column_stack(
            [5 + np.cos(angle) * end.real, end.imag, 6 - np.sin(angle) * end.real]
        )
        self.x0, self.free = start.ravel(), ~np.outer(ring % (rings - 1) == 0, np.arange(6) < 3).ravel()
        self.bounds = np.where(self.free, -np.inf, self.x0), np.where(self.free, np.inf, self.x0)

    def _turned(self, turns):
        p = turns / 4
        square, cross = np.sum(p * p, axis=1)[:, None], np.cross(p, self.spokes)
        return self.spokes + (8 * np.cross(p, cross) + 4 * (1 - square) * cross) / (1 + square) ** 2

    def fun(self, x):
        positions, turns = np.hsplit(x.reshape(-1, 6), 2)
        return (positions[self.heads] - positions[self.tails] - self._turned(turns[self.tails])).ravel()

    def jac(self, x):
        turns = x.reshape(-1, 6)[self.tails, 3:]
        slopes = np.stack([self._turned(turns + 1e-30j * axis).imag * 1e30 for axis in np.eye(3)], axis=2)
        identity = np.broadcast_to(np.eye(3), slopes.shape)
        columns = np.hstack([entries(self.tails, 6), entries(self.heads, 6)[:, :3]])
        rows = entries(np.arange(len(turns)), 3)
        matrix = scatter(np.dstack([-identity, -slopes, identity]), rows, columns, (rows.size, x.size))
        matrix.eliminate_zeros()
        return matrix

    def polished_cost(self, x):
        def cost_and_gradient(x):
            residuals = self.fun(x)
            return residuals @ residuals / 2, self.free * (residuals @ self.jac(x))

        return quasi_newton_minimum(cost_and_gradient, x, True, 300)


class PoseGraph:
    """A robot drives twice round a ring, and some of its loop closures are wrong. Places are complex."""

    deviations = np.array([0.05, 0.05, 0.01])

    def __init__(self, poses, wrong, seed=0):
        rng, lap = np.random.default_rng(seed), poses // 2
        headings = 2 * np.pi * np.arange(poses) / lap
        places = np.cumsum(np.exp(1j * headings))
        self.tails = np.append(np.arange(poses - 1), np.arange(0, lap, 5))
        self.heads = np.append(np.arange(1, poses), np.arange(0, lap, 5) + lap)
        self.measured = self._motions(np.column_stack([places.real, places.imag, headings]))
        self.measured += rng.normal(0, self.deviations, self.measured.shape)
        self.measured[len(self.tails) - wrong :, :2] += rng.normal(0, 20, (wrong, 2))
        odometry = self.measured[: poses - 1]
        headings = np.append(0, np.cumsum(odometry[:, 2]))
        places = np.append(0, np.cumsum(odometry[:, :2] @ [1, 1j] * np.exp(1j * headings[:-1])))
        self.x0 = np.column_stack([places.real, places.imag, headings]).ravel()

    def _motions(self, poses):
        change = poses[self.heads] - poses[self.tails]
        seen = change[:, :2] @ [1, 1j] * np.exp(-1j * poses[self.tails, 2])
        return np.column_stack([seen.real, seen.imag, change[:, 2]])

    def fun(self, x):
        return np.append(1e3 * x[:3], (self._motions(x.reshape(-1, 3)) - self.measured) / self.deviations)

    def jac(self, x):
        poses = x.reshape(-1, 3)
        back, seen = np.exp(-1j * poses[self.tails, 2]), self._motions(poses)[:, :2] @ [1, 1j]
        slopes = np.column_stack([-back, -1j * back, -1j * seen, back, 1j * back, 0 * back])
        turning = np.broadcast_to([0, 0, -1, 0, 0, 1], slopes.shape)
        blocks = np.stack([slopes.real, slopes.imag, turning], axis=1) / self.deviations[:, None]
        rows = entries(np.arange(len(back)), 3)
        columns = np.hstack([entries(self.tails, 3), entries(self.heads, 3)])
        edges = scatter(blocks, rows, columns, (rows.size, x.size))
        return scipy.sparse.vstack([1e3 * scipy.sparse.eye_array(3, x.size), edges], format="csr")


def quasi_newton_minimum(fun, x, jac, steps):
    options = {"maxiter": steps, "ftol": 0, "gtol": 0}
    return scipy.optimize.minimize(fun, x, jac=jac, method="L-BFGS-B", options=options).fun


def polished_huber_cost(fun, jac, x, scale):
    """The cost that Newton's steps reach from x, damped towards those of plain reweighting."""

    def cost(x):
        return scipy.special.huber(scale, fun(x)).sum()

    damping = 1.0
    for _ in range(150):
        residuals, jacobian = fun(x), jac(x)
        weights = np.where(abs(residuals) <= scale, 1, damping * scale / np.maximum(abs(residuals), scale))
        matrix = jacobian.T @ scipy.sparse.diags_array(weights) @ jacobian
        trial = x - spsolve(matrix.tocsc(), residuals.clip(-scale, scale) @ jacobian)
        x, damping = (trial, max(damping / 2, 1e-6)) if cost(trial) < cost(x) else (x, min(4 * damping, 1e3))
    return cost(x)
