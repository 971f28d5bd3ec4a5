"""The two-stage filter, as users call it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import with_tangents_from
from kfjax._core import lost
from kfjax._core.arrays import Numbers, all_finite, cast, numpy_for, shape_error
from kfjax._core.padding import Padding
from kfjax._core.pytrees import structure
from kfjax._engine.loop import StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending
from kfjax._engine.passes.kalman import Filter
from kfjax._engine.problem import Problem
from kfjax._engine.stages.base import TwoStages, inverse
from kfjax._engine.stages.on_covariances import OnCovariances
from kfjax._engine.updates import Moments
from kfjax._filters import failure, kalman
from kfjax._filters.call import Call
from kfjax._filters.driver import Outcome, Task, as_rows, execute, outcome_of
from kfjax._filters.methods import automatic
from kfjax._filters.pauses import has_stamps, resumed, stamped
from kfjax._filters.results import Gaussian, LastStamp, Series
from kfjax._filters.streams import AUTO, Labelled, default, settled
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import mm
from kfjax._models.faults import Faults, augment, checked_fault_record, joined
from kfjax._models.intake.labels import last_labels
from kfjax._models.model import HeldInput, Model

_OPTIMAL = default("optimal")

_JOINT = "mean", "cov", "fault_mean", "fault_cov", "cross_cov"


class TwoStageBelief(Labelled):
    """A prediction of the state and the faults, to give to `two_stage_filter` as `start=`.

    `mean`, `cov`, `fault_mean`, `fault_cov` and `cross_cov` are as in `TwoStageFiltered`.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    fault_mean: Float[Array, " fault"]
    fault_cov: Float[Array, "fault fault"]
    cross_cov: Float[Array, "state fault"]
    # The stages themselves, which hold more digits. They are ignored unless they match the above.
    _coupling: Float[Array, "state fault"]
    _factor: Float[Array, "joint joint"]
    _held: HeldInput | None
    _last: LastStamp | None = None  # of `[x, f]`
    _method: str = eqx.field(static=True, default="optimal")
    _form: str = eqx.field(static=True, default="auto")

    def augmented(self) -> Gaussian:
        """The same belief about `[x, f]`, for use with `augment(model, faults)`."""
        mean, held = jnp.concatenate([self.mean, self.fault_mean]), self._held
        if held is not None:
            held = HeldInput(jnp.pad(held.B_ramp, ((0, len(self.fault_mean)), (0, 0))), held.u)
        cov = joint(self.cov, self.cross_cov, self.fault_cov)
        return Gaussian._of(mean, cov, self._factor, None, held)._with(_last=self._last)

    def _rows(self) -> Iterator[tuple[str, Any]]:
        return (row for row in super()._rows() if not row[0].startswith("_"))


class TwoStageFiltered(Series):
    """The state and the faults at each step, given the measurements up to and including it.

    - `mean`, `cov`: the state, with the effect of the faults allowed for.
    - `fault_mean`, `fault_cov`: the faults.
    - `cross_cov`: `cov(x[k], f[k])`. In a `Smoothed` the same name means `cov(x[k+1], x[k])`.
    - `fault_free_mean`: the first stage's xb, the estimate of the state given that f is zero now.
      For constant faults with no `cross_P0`, that is the estimate of a filter blind to them.
    - `innovation`, `innovation_cov`, `normalized_innovation`, `log_likelihood`, `ok`, `status`:
      as for `Filtered`, of the model with its faults.
    - `pred_mean`, `pred_cov`, `pred_fault_mean`, `pred_fault_cov`: before this step's measurement.
    - `coupling`, `pred_coupling`: V and U, with `x = xb + V f` after the measurement and
      `x = xb + U f` before it. So `cross_cov = V fault_cov`, unless the start is diffuse.
    - `next`: the prediction for the step after the last, to give to `start=`.
    """

    fault_mean: Float[Array, "time fault"]
    fault_cov: Float[Array, "time fault fault"]
    cross_cov: Float[Array, "time state fault"]
    fault_free_mean: Float[Array, "time state"]
    innovation: Float[Array, "time output"]
    innovation_cov: Float[Array, "time output output"]
    normalized_innovation: Float[Array, "time output"]
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]
    pred_mean: Float[Array, "time state"]
    pred_cov: Float[Array, "time state state"]
    pred_fault_mean: Float[Array, "time fault"]
    pred_fault_cov: Float[Array, "time fault fault"]
    coupling: Float[Array, "time state fault"]
    pred_coupling: Float[Array, "time state fault"]
    next: TwoStageBelief
    status: Int[Array, ""]


def two_stage_filter(
    model: Model,
    faults: Faults,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str = _OPTIMAL,
    form: str = AUTO,
    start: TwoStageBelief | TwoStageFiltered | None = None,
) -> TwoStageFiltered:
    """Estimate n states and p faults with a filter for each, in place of one for n + p states.

        x = xb + V f,     P = Pb + V Pf V',     cov(x, f) = V Pf

    The first stage (xb, Pb) takes the plant to be healthy. The second (f, Pf) estimates the
    faults from the first's innovations. y and u are as for `filter`.

    - `method="optimal"` gives the results, and the derivatives, of
      `filter(augment(model, faults), y, u)`.
    - `method="friedland"` leaves out the correction for the faults' noise. It is exact if
      `faults.Q` is zero and suboptimal otherwise, and it needs an invertible `faults.A`.
    - `form`: `"covariance"` is the fastest, and `"sqrt"` solves what `filter` does. `"auto"` tries
      the first, and turns to the second if that loses its digits.
    - `start`: an earlier result, or its `.next`, continues a long record. The pieces'
      log-likelihoods add up, and `method` and `form` stay unless they are given again.

    If round-off spoils an estimate, `ok` is False, and a call that is not traced warns. The warning
    counts the faults as the states from n on.
    """
    start = _belief(start)
    earlier = {} if start is None else {"method": start._method, "form": start._form}
    method, form = settled(earlier, method=method, form=form).values()
    if method not in ("optimal", "friedland"):
        hint = f" Did you mean form={method!r}?" if method in ("covariance", "sqrt") else ""
        raise ValueError(f'method must be "optimal" or "friedland", not {method!r}.{hint}')
    if form not in ("auto", "covariance", "sqrt"):
        raise ValueError(f'form must be "auto", "covariance" or "sqrt", not {form!r}.')
    labels = last_labels(y, start)
    given, (model, faults, y, u) = model, checked_fault_record(model, faults, y, u, start)
    if start is not None:
        if start.cross_cov.shape != (expected := (len(model.x0), len(faults.f0))):
            raise shape_error("start.cross_cov", start.cross_cov.shape, f"{expected}")
        start = cast(start, y.dtype)
    timed = augment(given, faults) if has_stamps(given) else None
    if start is not None and start._last is not None:
        start = _resumed(start, timed, u)
    task = _TwoStageFiltering(Call(model, y, u), faults, start)
    step = OnCovariances(
        coupling=None if start is None else start._coupling,
        states=len(model.x0),
        is_friedland=method == "friedland",
        has_cross_Q=faults.cross_Q is not None,
        is_coupled=start is not None or faults.cross_P0 is not None,
        is_anchored=method == "optimal",
    )
    chosen = Method(step.sturdier() if form == "sqrt" else step)
    result = execute(task, automatic(step, task.call) if form == "auto" else chosen)
    changes: dict[str, Any] = {"_method": method, "_form": form}
    if timed is not None:
        last = {
            name: numpy_for(rows).asarray(rows)[-1]
            for name, rows in vars(result).items()
            if name in _JOINT
        }
        whole = result.next._with(**last).augmented()
        rows = whole.mean[None], whole.cov[None], u
        changes["_last"] = stamped(result.next.augmented(), timed, *rows)._last
    return result._with(next=result.next._with(**changes)._after(labels))


def _belief(start: object) -> TwoStageBelief | None:
    start = start.next if isinstance(start, TwoStageFiltered) else start
    if not isinstance(start, TwoStageBelief | None):
        raise ValueError(
            f"start must be the .next of a two-stage filter's result, not a {type(start).__name__}."
        )
    return start


def _resumed(start: TwoStageBelief, model: Model | None, u: Array | None) -> TwoStageBelief:
    """The belief at the first stamp of the augmented model."""
    whole, n = resumed(start.augmented(), model, u)[0], len(start.mean)
    fields: dict[str, Any] = dict(
        zip(_JOINT, _parted(whole.mean, whole.cov, n), strict=True), _last=None
    )
    fields |= {"_factor": whole._factor, "_held": None if whole._held is None else start._held}
    return start._with(**fields)


def _parted(x: Array, P: Array, n: int) -> tuple[Array, ...]:
    """The fields named in `_JOINT`, from the moments of `[x, f]`."""
    return x[:n], P[:n, :n], x[n:], P[n:, n:], P[:n, n:]


@dataclasses.dataclass(frozen=True)
class _TwoStagePass(Filter):
    """The joint moments, in their parts."""

    states: int

    def row(self, moments: Moments, step: StepResult, update: object) -> dict[str, Array | None]:
        n, (U, V) = self.states, step.gain.link
        return dict(zip(_JOINT, _parted(moments.mean, moments.cov, n), strict=True)) | {
            "fault_free_mean": moments.mean[:n] - mm(V, moments.mean[n:]),
            "innovation": moments.innovation,
            "innovation_cov": moments.innovation_cov,
            "normalized_innovation": moments.normalized_innovation,
            "pred_mean": moments.pred_mean[:n],
            "pred_cov": moments.pred_cov[:n, :n],
            "pred_fault_mean": moments.pred_mean[n:],
            "pred_fault_cov": moments.pred_cov[n:, n:],
            "coupling": V,
            "pred_coupling": U,
        }

    def run(self, method: Method, problem: Problem) -> tuple[dict[str, Array], Ending]:
        """An anchored step gives the couplings no derivatives, so those take their own pass."""

        def couplings(rows: dict[str, Array]) -> dict[str, Array]:
            return {name: rows[name] for name in ("fault_free_mean", "coupling", "pred_coupling")}

        def by_stages(method: Method, problem: Problem) -> dict[str, Array]:
            step = getattr(method.step, "twin", method.step)
            own = Method(dataclasses.replace(step, is_anchored=False), widens=method.widens)
            return couplings(Filter.run(self, own, problem)[0])

        rows, ending = super().run(method, problem)
        return rows | with_tangents_from(by_stages, couplings(rows), method, problem), ending


@structure
class _TwoStageFiltering(Task[TwoStageFiltered]):
    faults: Faults
    start: TwoStageBelief | None

    def width(self, n: int, m: int) -> int:
        size = n + len(self.faults.f0) + m
        return 2 * size * (size + 2)

    def padded(self, padding: Padding) -> Self:
        return type(self)(self.call.padded(padding), self.faults._padded(padding), self.start)

    @property
    def starts(self) -> list:
        return [] if self.start is None else [self.start]

    def cleaned(self) -> Self:
        start = lost.overwritten(lost.is_lost(self.start), self.start, 0)
        return type(self)(self.call.cleaned(), self.faults, start)

    def augmented(self) -> Call:
        start = None if self.start is None else self.start.augmented()
        return self.call._replace(
            model=joined(self.call.model, self.faults), start=start, has_valid_model=None
        )

    def run(self, method: Method) -> tuple[TwoStageFiltered, Outcome]:
        call, n = self.augmented(), len(self.call.model.x0)
        problem = call.problem()
        rows, ending = _TwoStagePass(n).run(method, problem)
        x, P, outcome = ending.mean[:, 0], ending.cov, outcome_of(call, problem.system, ending)
        # After a diffuse start the coupling does not go with the factor.
        factor = ending.factor * (problem.system.unknown is None)
        held = self.call.held_input()
        ahead = TwoStageBelief(*_parted(x, P, n), ending.memory[0], factor, held)  # type: ignore[call-arg, arg-type]
        fields = as_rows(rows, call.y) | outcome.fields
        return TwoStageFiltered(**fields, log_likelihood=ending.log_likelihood, next=ahead), outcome

    def explain(self, method: Method) -> ValueError:
        failure.require_valid(self.call)
        augment(self.call.model, self.faults._validate())
        is_friedland = isinstance(method.step, TwoStages) and method.step.is_friedland
        if is_friedland and not all_finite(over_time(inverse, self.faults.A)):
            return ValueError(
                'method="friedland" needs an invertible faults.A. Use method="optimal".'
            )
        whole = self.augmented()  # its filter raises for the causes that it shares
        kalman.filter(whole.model, whole.y, whole.u, start=whole.start)
        if not (method.falls_back or method.step.is_square_root):
            return ValueError(
                "The two stages lost their digits on this problem. That happens when a vague "
                "estimate meets a precise sensor, when a sensor has no noise but its fault, or "
                'when the faults\' covariance becomes nearly singular. Use form="sqrt", or '
                "filter(augment(model, faults), y, u), which solves it."
            )
        return ValueError(
            "The two stages lost their digits or overflowed. "
            "Use filter(augment(model, faults), y, u), which solves this problem."
        )
