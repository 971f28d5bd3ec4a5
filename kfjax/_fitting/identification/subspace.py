"""Predictor-based subspace identification (PBSID), which also holds under feedback.

A long ARX model estimates the predictor's impulse response. Shifted copies of it give what the
past adds to each future prediction, `C A^i x`; the principal components of that are the states,
and the matrices follow by least squares. All of it needs only the products of lagged rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from kfjax._fitting.identification.logs import Segment
from kfjax._fitting.identification.predictor import Predictor, error_cov, whitener

# Added to the diagonal of normal equations, relative to it: a little above their round-off, so
# that a sine input or a log with no noise, whose lags are dependent, still has one solution.
_RIDGE = 1e-12
# Lagged rows are formed this many at a time, to bound the memory.
_CHUNK = 10_000


class Layout(NamedTuple):
    """What a row `z = [y, u, 1]` holds, and the least noise variance that precision allows."""

    outputs: int
    channels: int
    direct: int  # how many of the last channels reach y within the step
    floor: float

    def regressors(self, lags: int) -> np.ndarray:
        """The columns of `[z[k], z[k-1], ...]` that predict `y[k]`: direct ones, then the past."""
        return np.r_[self.channels - self.direct : self.channels, self.past(lags)]

    def past(self, lags: int) -> np.ndarray:
        """The columns of `[z[k], z[k-1], ...]` that hold earlier y and u."""
        return (self.channels * np.arange(1, lags + 1)[:, None] + range(self.channels - 1)).ravel()


def lagged_products(segments: list[Segment], lags: int) -> Float[np.ndarray, "column column"]:
    """The sum over steps of `r r'`, for `r = [z[k], z[k-1], ..., z[k-lags]]`."""
    width = segments[0].shape[1] * (lags + 1)
    products = np.zeros((width, width))
    for z in segments:
        for start in range(0, len(z) - lags, _CHUNK):
            windows = sliding_window_view(z[start : start + _CHUNK + lags], lags + 1, axis=0)
            rows = windows[..., ::-1].transpose(0, 2, 1).reshape(-1, width)
            products += rows.T @ rows
    return products


def _factor(products: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(products + _RIDGE * products.max() * np.eye(len(products)))


def regress(products: np.ndarray, targets: np.ndarray, on: np.ndarray) -> tuple[np.ndarray, ...]:
    """The least-squares coefficients of some columns on others, and the residuals' products."""
    factor = _factor(products[np.ix_(on, on)])
    # Not SciPy's triangular solver: its BLAS has threads of its own, which contend with NumPy's.
    explained = np.linalg.solve(factor, products[np.ix_(on, targets)])
    coefficients = np.linalg.solve(factor.T, explained).T
    return coefficients, products[np.ix_(targets, targets)] - explained.T @ explained


def _rows(products: np.ndarray, layout: Layout) -> int:
    return round(products[layout.channels - 1, layout.channels - 1])  # the sum of 1 × 1


def arx(products: np.ndarray, layout: Layout, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of `y[k]` on `layout.regressors(lags)`, and the errors' covariance."""
    weights, errors = regress(products, np.arange(layout.outputs), layout.regressors(lags))
    return weights, error_cov(errors, _rows(products, layout), weights.size, layout.floor)


def best_lags(segments: list[Segment], layout: Layout, most: int, penalty: float = 0.0) -> int:
    """The ARX length with the least final prediction error, plus a `penalty` on each weight."""
    products = lagged_products(segments, most)
    lengths = np.unique(np.geomspace(1, most, 20).round().astype(int)).tolist()

    def loss(lags: int) -> float:
        weights, S = arx(products, layout, lags)
        return _rows(products, layout) * np.linalg.slogdet(S)[1] / 2 + penalty * weights.size

    return min(lengths, key=loss)


def predictors(
    products: np.ndarray, layout: Layout, lags: int, orders: list[int]
) -> Iterator[Predictor]:
    """A predictor of each order, none above `lags * outputs`, from `lagged_products`."""
    m, width, direct, floor = layout
    weights, S = arx(products, layout, lags)
    impulse, past = whitener(S) @ weights[:, direct:], layout.past(lags)
    shifts = range(0, len(past), width - 1)
    hankel = np.vstack([np.pad(impulse[:, shift:], [(0, 0), (0, shift)]) for shift in shifts])
    rows, factor = _rows(products, layout), _factor(products[np.ix_(past, past)])
    directions = np.linalg.svd(hankel @ factor, full_matrices=False)[2][: max(orders)]
    to_state = np.sqrt(rows) * np.linalg.solve(factor.T, directions.T).T

    # The products of [z[k], x[k], x[k+1]]. The next state reads the same lags, one step later.
    most = len(to_state)
    pick = np.eye(width + 2 * most, len(products)) * (np.arange(len(products)) < width)
    pick[width : width + most, past] = pick[width + most :, past - width] = to_state
    root = pick @ _factor(products)  # as a square, it stays positive through round-off
    products = root @ root.T
    z = np.arange(width)
    for n in orders:
        x = width + np.arange(n)
        AB, _ = regress(products, x + most, np.r_[x, z])
        CD, errors = regress(products, z[:m], np.r_[x, z[-direct:]])
        found = Predictor(AB[:, :n], AB[:, n:], CD[:, :n], CD[:, n:], S)
        yield found._replace(S=error_cov(errors, rows, found.size(), floor))
