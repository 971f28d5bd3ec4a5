"""The autocorrelation of innovations that have gaps, and two tests of their whiteness.

The formulas take NumPy arrays as well as JAX's, so that concrete innovations compile nothing.

Reference: `acorr_ljungbox` in the manual of statsmodels.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from kfjax._core.arrays import AnyArray
from kfjax._core.display import is_readable
from kfjax._diagnostics.decorrelation import residuals_of
from kfjax._models.intake import checks

ByChannel = Float[Array, " output"]
ByTime = Float[Array, "output time"]
ByLag = Float[Array, "lag output"]

MOST_WAVES = 32


def innovations_of(filtered: object) -> Float[Array, "time output"]:
    """The normalised innovations of one filter's result, with its sensors treated alike."""
    normalized = getattr(filtered, "normalized_innovation", None)
    if normalized is None:
        raise ValueError(
            "filtered must be a result with normalised innovations, such as that of kfjax.filter, "
            f"not a {type(filtered).__name__}."
        )
    if normalized.ndim != 2:
        raise ValueError(
            f"filtered is a batch (its innovations have shape {normalized.shape}): use jax.vmap, "
            "or pick one member with jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    return residuals_of(filtered)[0]


def checked_lags(lags: int, steps: int) -> int:
    """The number of lags, which a record must be long enough to have."""
    if (lags := checks.whole_number("lags", lags)) >= steps:
        raise ValueError(f"lags must be less than the number of steps, {steps}, not {lags}.")
    return lags


def without_gaps(series: ByTime) -> ByTime:
    """Each channel's values less their mean, with the gaps taken out and zeros at the end.

    White noise stays white that way, and a sensor that is read only every hundredth step still
    has neighbours to be compared with.
    """
    xp = series.__array_namespace__()
    seen = ~xp.isnan(series)
    values = xp.where(seen, series, 0)
    samples = xp.maximum(seen.sum(1), 1).astype(series.dtype)
    centred = xp.where(seen, values - (values.sum(1) / samples)[:, None], 0)
    if xp is np:
        return xp.take_along_axis(centred, xp.argsort(~seen, stable=True), 1)
    # XLA scatters much faster than it sorts.
    places = jnp.arange(len(series))[:, None], jnp.maximum(seen.cumsum(1) - 1, 0)
    return jnp.zeros_like(series).at[places].add(centred)


def _iterate(step: Callable[..., tuple[tuple, Array]], state: tuple, length: int) -> AnyArray:
    """The outputs of `state, output = step(state)`, stacked: `lax.scan`, for NumPy too."""
    if not isinstance(state[0], np.ndarray):
        return lax.scan(lambda state, _: step(state), state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state)
        outputs.append(output)
    return np.stack(outputs)


def autocorrelation(series: Float[AnyArray, "time output"], lags: int) -> ByLag:
    """Each channel's sample autocorrelation at lags 1 to `lags`, counted in measurements."""
    return lagged_correlation(without_gaps(by_channel(series)), lags)


def by_channel(series: Float[AnyArray, "time output"]) -> Any:
    """The transpose: if it can be read, in NumPy's float64 and laid out for sums over time."""
    return np.ascontiguousarray(np.asarray(series).T, float) if is_readable(series) else series.T


def lagged_correlation(values: ByTime, lags: int) -> ByLag:
    """`autocorrelation`, of values that are `without_gaps`."""
    xp = values.__array_namespace__()

    def product(state: tuple[Array]) -> tuple[tuple[Array], Float[Array, " output"]]:
        (later,) = state
        shifted = xp.concatenate([later[:, 1:], xp.zeros_like(later[:, :1])], axis=1)
        return (shifted,), (values * later).sum(1)

    products = _iterate(product, (values,), lags + 1)
    return products[1:] / xp.where(products[0] > 0, products[0], 1)


def ljung_box(correlation: ByLag, samples: ByChannel, lags: Int[Array, " output"]) -> ByChannel:
    """`N (N + 2) Σ r[j]² / (N - j)` over each channel's first `lags` lags: chi-square if white."""
    xp = correlation.__array_namespace__()
    lag = xp.arange(1, len(correlation) + 1, dtype=correlation.dtype)[:, None]
    terms = xp.where(lag <= lags, correlation**2 / xp.maximum(samples - lag, 1), 0)
    return samples * (samples + 2) * terms.sum(0)


def slow_power(values: ByTime, samples: ByChannel, waves: Int[Array, " output"]) -> ByChannel:
    """The mean power of each channel's slowest cosine waves, over its variance: near 1 if white.

    A slow filter with the wrong Q shows it only below its bandwidth, which leaves many small
    correlations of one sign. Ljung and Box's test is weak against those.
    """
    xp = values.__array_namespace__()
    angle = xp.pi * (xp.arange(values.shape[1], dtype=values.dtype) + 0.5) / samples[:, None]
    twice = 2 * xp.cos(angle)

    def power(pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Float[Array, " output"]]:
        # cos((j + 1) θ) = 2 cos θ cos(j θ) - cos((j - 1) θ)
        earlier, term = pair
        return (term, twice * term - earlier), 2 * term.sum(1) ** 2

    powers = _iterate(power, (values, values * twice / 2), MOST_WAVES)
    slow = xp.where(xp.arange(MOST_WAVES)[:, None] < waves, powers, 0).sum(0) / waves
    total = (values**2).sum(1)
    ratio = slow / xp.where(total > 0, total, 1) * (samples - 1) / samples
    return xp.where(total > 0, ratio, xp.nan)
