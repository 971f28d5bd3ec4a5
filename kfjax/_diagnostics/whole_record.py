"""From the chance of any alarm in a healthy record to the rate at each of its steps.

Alarms come in runs, so T steps give fewer than T independent chances to alarm. A detector counts
its chances N at each of the `STEP_RATES` α, such that no alarm has the probability `(1 - α)^N`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from jaxtyping import Array, Float, Int

from kfjax._backend import standard_promotion
from kfjax._core.arrays import AnyArray, numpy_for
from kfjax._core.chi_square import chi_square_quantile

STEP_RATES = np.exp(-(np.linspace(8.3, 1.4, 24) ** 2))  # from 1e-30 to 0.14


@standard_promotion
def step_rate(rate: AnyArray, chances: Float[AnyArray, " rate"] | None) -> Any:
    """The α at which a record with these chances alarms with probability `rate`, if any given."""
    if chances is None:
        return rate
    xp = numpy_for(rate, chances)
    hazard, logs = -xp.log1p(-rate), xp.log(xp.maximum(xp.asarray(chances), 0.1))
    hazards = logs + np.log(-np.log1p(-STEP_RATES)).astype(logs.dtype)
    each = hazard / xp.exp(xp.interp(xp.log(hazard), hazards, logs))
    return xp.asarray(-xp.expm1(-xp.minimum(each, 10)), rate.dtype)


def chi_square_chances(
    degrees: Int[Array, " time"], traces: Float[Array, "time 2"], most: int
) -> Float[Array, " rate"]:
    """The chances of `|w|²`, for a standard normal vector w with up to `most` degrees of freedom.

    `traces` holds tr M and tr M², for M the covariance of w given its value a step before.

    Near its threshold r, `|w|` is a random walk that drifts back by `r - (d - 1) / r` times half
    its variance. The share of its alarms that begin a run is then `2 h² ν(2 h)`, with h the drift
    in standard deviations and ν Siegmund's correction for the overshoot of a discrete walk.
    """
    dof = np.arange(1, most + 1)[:, None]
    r = np.sqrt(chi_square_quantile(STEP_RATES, dof, upper=True))
    log_density = (dof - 1) * np.log(r / 2**0.5) - r**2 / 2 - scipy.special.gammaln(dof / 2)
    # The drift enters once more as the density of r over its tail, which is right for slow walks.
    slopes = np.sqrt(2**0.5 * np.exp(log_density) / STEP_RATES * (r - (dof - 1) / r))

    # The share of new variance, 1 - ρ², differs between directions. Its first two moments are those
    # of a mix of some directions with the share q, and others that stand still.
    d, first = jnp.maximum(degrees, 1), jnp.maximum(traces[:, 0], 1e-12)
    q = jnp.clip((first + 2 * traces[:, 1] / first) / (d + 2), 1e-12, 1 - 1e-6)
    h = (jnp.sqrt(q) / (1 + jnp.sqrt(1 - q)))[:, None] * jnp.asarray(slopes, q.dtype)[d - 1]
    within, bell = special.erf(h / 2**0.5), jnp.exp(-(h**2) / 2) / (2 * np.pi) ** 0.5
    return ((first / d / q)[:, None] * h * within / (h * (1 + within) / 2 + bell)).sum(0)
