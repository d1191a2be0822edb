"""PyLops: deconvolution through a saturating sensor, with the Jacobian as a chain of operators."""

import numpy as np
import pylops

import itrace_sparse as its

SIZE, SMOOTHING = 2000, 0.5

wavelet = np.hanning(21) / np.hanning(21).sum()
blur = pylops.signalprocessing.Convolve1D(SIZE, h=wavelet, offset=10)
roughness = SMOOTHING * pylops.FirstDerivative(SIZE, kind="forward")
times = np.linspace(0, 1, SIZE)
truth = np.sin(2 * np.pi * times) + 0.5 * np.sin(14 * np.pi * times)
data = np.tanh(blur @ truth)
data[50::100] += 3  # spikes, which the robust loss must discount


def residuals(x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.tanh(blur @ x) - data, roughness @ x])


def jacobian(x: np.ndarray) -> pylops.LinearOperator:
    return pylops.VStack([pylops.Diagonal(1 - np.tanh(blur @ x) ** 2) @ blur, roughness])


result = its.least_squares(residuals, np.zeros(SIZE), jacobian, loss="cauchy", f_scale=0.1)
error = np.abs(result.x - truth).max()
print(result.message, f"{result.nit} iterations, largest error {error:.1e}")
assert result.success
assert error < 0.05
