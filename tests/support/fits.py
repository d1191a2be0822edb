"""Small least-squares problems that several test files share."""

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

FORMS = [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix, aslinearoperator]


TIMES = np.linspace(0, 3, 40)


DATA = (
    0.5 + 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.05, 40) + 3.0 * (np.arange(40) % 13 == 5)
)


START = np.array([1.0, 1.0, -0.5])


def decay(b):
    return b[0] + b[1] * np.exp(b[2] * TIMES) - DATA


def decay_jacobian(b):
    return np.column_stack([np.ones(40), np.exp(b[2] * TIMES), b[1] * TIMES * np.exp(b[2] * TIMES)])


def broyden(x):
    return (3 - x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)


def broyden_jacobian(x):
    return scipy.sparse.diags_array([-1.0, 3 - 2 * x, -2.0], offsets=[-1, 0, 1], shape=(x.size, x.size))


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])
