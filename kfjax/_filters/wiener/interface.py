"""The Wiener filter, as users call it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._core.arrays import Numbers, advising, all_finite, is_concrete, nan_unless, to_device
from kfjax._core.pytrees import static, structure
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.method import Method
from kfjax._engine.problem import Problem
from kfjax._engine.step import LinearStep
from kfjax._filters import bucy, failure
from kfjax._filters.call import Call
from kfjax._filters.driver import Outcome, Task, as_rows, execute, outcome_of
from kfjax._filters.given_gain import GivenGain, diffuse_directions
from kfjax._filters.methods import automatic
from kfjax._filters.results import Series
from kfjax._filters.steady import no_steady_state, require_settling, settle
from kfjax._filters.wiener import continuous
from kfjax._filters.wiener.discrete import WienerPass, run_block
from kfjax._filters.wiener.steps import Block
from kfjax._linalg.factor import is_covariance
from kfjax._linalg.riccati import dare, dare_on_host
from kfjax._linalg.small import eye, plus, symmetric
from kfjax._models.continuous import ContinuousModel
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.records import checked_record


class WienerFiltered(Series):
    """The Wiener filter's estimates, one for each step or time stamp.

    - `mean`, `cov`: the state given the measurements so far, and the covariance of its error.
    - `initial_error`, `initial_error_cov`: the same for the start error d. Zero with no block.
    - `innovation`, `innovation_cov`, `normalized_innovation`, `log_likelihood`, `ok`, `status`:
      as for `Filtered`. In continuous time `innovation` is `y - C x - D u - y_offset` at each
      stamp, and the next three are None.
    - `gain`: that of the filter and its block together. With no block it is the steady gain.

    With `mismatch="unknown"`, a covariance is infinite wherever the data have yet to fix d.
    """

    initial_error: Float[Array, "time state"]
    initial_error_cov: Float[Array, "time state state"]
    innovation: Float[Array, "time output"]
    gain: Float[Array, "time state output"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    innovation_cov: Float[Array, "time output output"] | None = None
    normalized_innovation: Float[Array, "time output"] | None = None
    log_likelihood: Float[Array, ""] | None = None


def wiener_filter(
    model: Model | ContinuousModel,
    y: Numbers,
    u: Numbers = None,
    *,
    mismatch: Numbers = None,
    times: Numbers = None,
    hold_gain: bool = False,
) -> WienerFiltered:
    """Filter with the steady gain from the first step, and correct for a wrong `x0`.

    The filter starts at `x0`. It takes `x[0] - x0` to be the steady error plus a start error d,
    whose covariance Π is `mismatch`. That may be singular, or `"unknown"`. The result equals the
    Kalman filter's from the steady covariance plus Π, in place of the model's `P0`.

    With no `mismatch` there is no block, and `cov` is the true covariance of the error from the
    model's start: its `P0`, infinity for a diffuse state, or else the steady error.

    The innovations e of the constant-gain estimate `x_w` see d through a known matrix Φ, at first
    the identity, so a block estimates d by least squares. With L the predictor gain, each step is

        H = C Φ,   J += H' S⁻¹ H,   h += H' S⁻¹ e,   Z = (I + Π J)⁻¹ Π,   d = Z h
        x = x_w + (Φ - K H) d,   P = P_steady + (Φ - K H) Z (Φ - K H)',   next Φ = A Φ - L H

    J and h are never formed: the block updates Z, or its square root if that loses digits. On a
    CPU it is switched off once Φ has died out.

    - `times`: the stamps, for a `ContinuousModel`. y and u are held as in `kalman_bucy`, and

          dx_w/dt = (A - K C) x_w + K y + (B - K D) u,   dΦ/dt = (A - K C) Φ
          dJ/dt = H' R⁻¹ H,   dh/dt = H' R⁻¹ e,   x = x_w + Φ d,   P = P_steady + Φ Z Φ'

    - `hold_gain`: what happens at a NaN in y. By default the gain leaves its steady value, as a
      Kalman filter's would, and settles again. If True it stays, as in a device, and a missing
      channel corrects nothing. Either way `cov` is the true covariance of the error. It needs a
      `Model` and no `mismatch`.

    Where a gain is not the best one, its innovations are not white, and `log_likelihood` only sums
    their densities. In those, a diffuse state counts as starting with the steady error.
    """
    require_settling(model, "The Wiener filter")
    _require_options(model, mismatch, times, hold_gain)
    call = Call(*checked_record(model, y, u))
    if times is not None:
        call = call._replace(intervals=bucy.checked_intervals(times, call))
    cov = _checked_mismatch(mismatch, len(call.model.x0), call.y.dtype)
    task = _WienerFiltering(
        call, cov, _known_steady_cov(call), isinstance(mismatch, str), hold_gain
    )
    if cov is not None and times is None:
        return execute(task, automatic(COVARIANCE, call))  # the form of the block
    return execute(task, Method(COVARIANCE))


def _known_steady_cov(call: Call) -> np.ndarray | None:
    """The steady covariance of a concrete `Model`, which is far sooner solved than compiled."""
    if call.model._continuous or not is_concrete(call.model):
        return None
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), call.model)
    G, N = model.G, None if model.N is None else model.G @ model.N
    P = dare_on_host(model.A.T, model.C.T, symmetric(G @ model.Q @ G.T), symmetric(model.R), N)
    return None if P is None else P.astype(call.y.dtype)


def _require_options(
    model: Model | ContinuousModel, mismatch: Numbers, times: Numbers, hold_gain: bool
) -> None:
    if model._continuous and times is None:
        raise ValueError(
            "A ContinuousModel needs times=, the stamps of y. Or call its discretize method first."
        )
    if times is not None and not model._continuous:
        raise ValueError("times= is for a ContinuousModel. A Model takes one step a row of y.")
    if hold_gain and (mismatch is not None or model._continuous):
        raise ValueError(
            "hold_gain=True needs a Model and no mismatch: the block rests on white innovations, "
            "which a held gain does not give after a gap."
        )


def _checked_mismatch(mismatch: Numbers, n: int, dtype: np.dtype) -> Array | None:
    is_text = isinstance(mismatch, str)
    if isinstance(mismatch, bool | np.bool_) or (is_text and mismatch != "unknown"):
        raise ValueError(f'mismatch must be a covariance, "unknown" or None, not {mismatch!r}.')
    if mismatch is None or is_text:
        return None
    with advising("It is the covariance of the start error: square an error's likely size."):
        cov = checks.covariance("mismatch", mismatch, n, varying=False)
        checks.require_covariance("mismatch", cov)
    return to_device(cov, dtype)


@structure
class _WienerFiltering(Task[WienerFiltered]):
    mismatch: Float[Array, "state state"] | None
    steady: Float[Array, "state state"] | np.ndarray | None
    is_unknown: bool = static(False)
    holds_gain: bool = static(False)

    def width(self, n: int, m: int) -> int:
        return 4 * n * n + 2 * (n + m) * (m + 2)

    def run(self, method: Method) -> tuple[WienerFiltered, Outcome]:
        model, mismatch = self.call.model, self.mismatch
        model = model._with(P0=None, stationary=False, diffuse=(False,) * len(model.x0))
        if mismatch is not None:
            mismatch = nan_unless(is_covariance(mismatch), symmetric(mismatch))
        call = self.call._replace(model=model)
        if call.intervals is None:
            return self._discrete(call, mismatch, method)
        return self._continuous(call, mismatch)

    def _stated(self, steady: Array) -> tuple[Array, Array | None] | None:
        """The covariance of the start and its diffuse states, if the model's start counts."""
        model = self.call.model
        has_cov, flags = model.P0 is not None or model.stationary, np.array(model.diffuse)
        if self.mismatch is not None or self.is_unknown or not (has_cov or flags.any()):
            return None
        P = model._start_cov() + steady * np.outer(flags, flags) if has_cov else steady
        P = nan_unless(is_covariance(P) & all_finite(steady), P)
        return P, diffuse_directions(model.diffuse, P.dtype)

    def _discrete(
        self, call: Call, mismatch: Array | None, method: Method
    ) -> tuple[WienerFiltered, Outcome]:
        system, observed, record = call.problem(jnp.zeros_like(call.model.A))
        P = self.steady
        P = dare(system.A.T, system.C.T, system.W, system.R, system.N) if P is None else P
        P = system.P0 + P
        unknown = eye(len(P), P) if self.is_unknown else None
        P0, directions = (stated := self._stated(P)) or (plus(P, mismatch), None)
        problem = Problem(system._replace(P0=P0, unknown=unknown), observed, record)
        if self.holds_gain:
            steady, _ = COVARIANCE.update_cov(system, P, jnp.ones_like(observed[0]), False)
            method = Method(GivenGain(steady.K, steady.J, unknown=directions))
        elif stated is not None:
            method = Method(GivenGain(design=P, unknown=directions))
        if mismatch is None:
            rows, ending = WienerPass().run(method, problem)
        else:
            assert isinstance(method.step, LinearStep)
            rows, ending = run_block(method.replace(step=Block(P, mismatch, method.step)), problem)
        given = mismatch if stated is None else jnp.where(all_finite(P), P0, 0)
        outcome = outcome_of(
            call, system._replace(P0=plus(system.P0, given)), ending._replace(cov=P)
        )
        fields = as_rows(rows, call.y) | outcome.fields
        return WienerFiltered(**fields, log_likelihood=ending.log_likelihood), outcome

    def _continuous(self, call: Call, mismatch: Array | None) -> tuple[WienerFiltered, Outcome]:
        P, (intervals, valid) = settle(call.model).cov, bucy.intervals_of(call)
        start, stated = (call.model.x0[:, None], P), self._stated(P)
        valid &= all_finite(stated) | ~all_finite(P)
        fields = continuous.integrate(
            start, mismatch, stated, intervals, call.length, is_unknown=self.is_unknown
        )
        is_sound = valid & all_finite(fields["mean"], fields["gain"])
        fields["innovation"] = jnp.where(intervals.observed[..., 0], fields["innovation"], jnp.nan)
        fields = nan_unless(is_sound, fields)
        rounded = bucy.check_rounding(call, intervals, fields["mean"], P)
        outcome = Outcome.of(call, valid & all_finite(mismatch), is_sound, rounded)
        return WienerFiltered(**fields, **outcome.fields), outcome

    def explain(self, method: Method) -> ValueError:
        call, has_block = self.call, self.is_unknown or self.mismatch is not None
        failure.require_valid(call)
        if not settle(call.model).ok:
            return no_steady_state(call.model)
        cause = ", or a start error far larger than the sensors' noise," if has_block else ""
        other = "kf.kalman_bucy" if call.model._continuous else 'kf.filter with method="sqrt"'
        return ValueError(
            f"The Wiener filter lost its digits or overflowed {call.y.dtype}, as a long gap in "
            f"y{cause} can cause. {other} reaches further."
        )
