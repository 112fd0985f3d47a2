"""These functions stay exact where the textbook forms lose digits."""

import numpy as np
from scipy.special import gammaln


def log_rising(a: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
    """Give ln Gamma(a+x) - ln Gamma(a) - x ln a, by Stirling's series where the difference would cancel."""
    a, x = np.broadcast_arrays(np.asarray(a, np.float64), np.asarray(x, np.float64))
    result = np.empty(a.shape)
    large = a > 100
    big, step = a[large], x[large]
    end = big + step
    series = (1 / end - 1 / big) / 12 - ((1 / end) ** 3 - (1 / big) ** 3) / 360
    result[large] = (end - 0.5) * np.log1p(step / big) - step + series
    small, step = a[~large], x[~large]
    result[~large] = gammaln(small + step) - gammaln(small) - step * np.log(small)
    return result


def exact_grid(reach: np.ndarray, dtype: type[np.floating], spare_bits: int = 0) -> np.ndarray:
    """Find the finest power of two whose multiples `dtype` holds exactly up to `reach`."""
    exponent = np.frexp(np.maximum(reach * 1.01, 1e-20))[1]  # rounding to the grid may add a little
    return np.ldexp(1.0, exponent - (np.finfo(dtype).nmant + 1 - spare_bits))


def snap_to_grid(columns: np.ndarray, dtype: type[np.floating], spare_bits: int = 0) -> np.ndarray:
    """Round each column so that the sum of any subset of its entries is exact in `dtype`.

    A product with 0/1 indicators then has one answer, whatever order BLAS adds in. That is what keeps
    results identical across chunk sizes, shards, threads, and the dense and sparse products.
    """
    # No subset adds up to more than all the positive entries do, or all the negative ones.
    grid = exact_grid((np.abs(columns).sum(axis=0) + np.abs(columns.sum(axis=0))) / 2, dtype, spare_bits)
    return (np.rint(columns / grid) * grid).astype(dtype)


def fixed_sum(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Sum in an order that, unlike NumPy's, doesn't depend on the lengths of the other axes."""
    values = values.swapaxes(0, axis)
    while len(values) > 1:
        half = len(values) // 2
        folded = values[:half] + values[half : 2 * half]
        if len(values) % 2:
            folded[0] += values[-1]
        values = folded
    return values.swapaxes(0, axis).squeeze(axis)


def fixed_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return fixed_sum(values, axis) / values.shape[axis]


def fixed_sd(values: np.ndarray) -> np.ndarray:
    """Give the sample SD along axis 0."""
    return np.sqrt(fixed_sum(np.square(values - fixed_mean(values))) / (len(values) - 1))
