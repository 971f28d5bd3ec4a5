"""What the Kalman filter and its relatives return."""

import jax
from jaxtyping import Array, Bool, Float

from kfjax._arrays import Numbers, float_dtype, to_device
from kfjax._display import Printable, count
from kfjax._models import checks


class Gaussian(Printable):
    """A belief about the state: its `mean`, and its covariance `cov`.

    As in a model, a scalar `cov` is that multiple of the identity and a 1-D one is the diagonal.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        dtype = float_dtype(mean, cov)
        self.mean = to_device(checks.vector("mean", mean, "n"), dtype)
        self.cov = to_device(checks.covariance("cov", cov, len(self.mean), varying=False), dtype)


class Series(Printable):
    """A result with a `mean` and a `cov` for each step."""

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]

    def _title(self) -> str:
        if not isinstance(self.mean, jax.Array) or self.mean.ndim < 2:
            return type(self).__name__
        *batch, steps, states = self.mean.shape
        title = f"{type(self).__name__}: {count(steps, 'step')}, {count(states, 'state')}"
        return f"{title}, in a batch of shape {tuple(batch)}" if batch else title


class Filtered(Series):
    """The Kalman filter's estimates, one for each step.

    - `mean`, `cov`: the state given the measurements up to and including this step.
    - `pred_mean`, `pred_cov`: the same before this step's measurement.
    - `gain`: K, with a zero column for a missing channel.
    - `innovation`, `innovation_cov`: `e = y - C x⁻ - D u - y_offset`, NaN where y is, and its
      covariance S for all channels.
    - `normalized_innovation`: `Σ⁻¹ e`, with Σ the lower Cholesky factor of S over the observed
      channels. It is white with unit covariance if the model is right.
    - `log_likelihood`: of the whole record.
    - `next`: the prediction for the step after the last, to give to `start=` or `forecast`.
    - `ok`: False if the inputs were invalid or the filter failed. Only a traced call gets that
      far; any other raises.
    """

    pred_mean: Float[Array, "time state"]
    pred_cov: Float[Array, "time state state"]
    gain: Float[Array, "time state output"]
    innovation: Float[Array, "time output"]
    innovation_cov: Float[Array, "time output output"]
    normalized_innovation: Float[Array, "time output"]
    log_likelihood: Float[Array, ""]
    next: Gaussian
    ok: Bool[Array, ""]


class Smoothed(Series):
    """The state at each step given the whole record.

    - `mean`, `cov`: its moments.
    - `cross_cov`: `cov(x[k+1], x[k])`, of shape `(T - 1, n, n)`.
    - `log_likelihood`, `ok`: as for `Filtered`.
    """

    cross_cov: Float[Array, "time-1 state state"]
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]


class Forecast(Series):
    """The state (`mean`, `cov`) and the measurement (`y_mean`, `y_cov`) at steps yet to come."""

    y_mean: Float[Array, "time output"]
    y_cov: Float[Array, "time output output"]
    ok: Bool[Array, ""]
