"""The fixed-lag smoother: each step given the measurements up to `lag` steps later.

One step of a backward pass is an affine map of what later data say. A window of such steps is
their composition, so all windows together are built by doubling, in `T log(lag)` work.

Reference: D. Simon, "Optimal State Estimation" (2006), as FilterPy gives it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from kfjax._backend import compiled, for_all, kernel, with_tangents_from
from kfjax._core.arrays import all_finite, nan_unless, where
from kfjax._engine.anchored import Anchored
from kfjax._engine.diffuse.initial import hidden_states, without_round_off
from kfjax._engine.diffuse.moments import responses, smoothed_at
from kfjax._engine.diffuse.posterior import DiffusePosterior
from kfjax._engine.diffuse.recursive import follow_start
from kfjax._engine.forms.sqrt import SQRT, SqrtForm
from kfjax._engine.loop import run_forward
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Pass
from kfjax._engine.passes.likelihood import Likelihood
from kfjax._engine.problem import Problem, Record, System
from kfjax._engine.smoother import Smooth, closed_loop, lagged
from kfjax._engine.step import Step
from kfjax._engine.updates import Estimate, Gain, posterior_noise, predict_cov
from kfjax._linalg.factor import orthogonalise
from kfjax._linalg.scan import map_steps
from kfjax._linalg.small import epsilon, eye, mm, symmetric

# The share of its own spread by which a moment may be off, and still give derivatives.
_AGREEMENT = 1e-2


class Element(NamedTuple):
    """A window of steps: `z = shift + carry z_later + spread ζ`, for unit noise ζ."""

    carry: Float[Array, "state state"]
    shift: Float[Array, "state column"]
    spread: Float[Array, "state state"]  # or, in the covariance form, its square


@dataclasses.dataclass(frozen=True)
class FixedLagSmoother(Pass[Smooth]):
    """Step k given the measurements up to step `k + lag`, as is its `cross_cov`."""

    lag: Int[Array, ""] | np.int32

    looks_back: ClassVar[bool] = True

    def run(self, method: Method, problem: Problem) -> tuple[Smooth, Ending]:
        # The values always come from factors, as nothing is subtracted there.
        form = type(method.step) if isinstance(method.step, SqrtForm) else SqrtForm
        still, lag = lax.stop_gradient(problem), jnp.asarray(self.lag)
        smooth = _smooth(form(linked=True), _ON_FACTORS, still, lag)
        twin = functools.partial(_twin, method.widens)
        smooth = with_tangents_from(twin, smooth, smooth, problem, lag)
        _, ending = Likelihood().run(method, problem)
        is_sound = ~jnp.isnan(smooth.cov).any() & all_finite(smooth.mean) & (self.lag >= 0)
        return smooth, ending._replace(log_likelihood=nan_unless(is_sound, ending.log_likelihood))


def _twin(widens: bool, exact: Smooth, problem: Problem, lag: Array) -> Smooth:
    """The moments from covariances, which have derivatives. NaN for those that have cancelled."""
    run = functools.partial(_smooth, Anchored(SQRT), _ON_COVARIANCES)
    twin = kernel(run, problem, lag, widens=True) if widens else run(problem, lag)
    floor = epsilon(exact.cov) ** 0.5 * problem.system.noise_scale
    spread = jnp.sqrt(jnp.diagonal(exact.cov, axis1=1, axis2=2) + floor)[..., None]

    def agrees(found: Array, right: Array, scale: Array) -> Array:
        allowed = _AGREEMENT * scale + 100 * epsilon(right) * abs(right)
        return ~jnp.any((abs(found - right) > allowed) | jnp.isnan(right))

    mean = nan_unless(agrees(twin.mean, exact.mean, spread), twin.mean)
    return nan_unless(agrees(twin.cov, exact.cov, spread * spread.mT), twin)._replace(mean=mean)


def _smooth(step: Step, rules: tuple[Callable, ...], problem: Problem, lag: Array) -> Smooth:
    """One job, so that a batch with equal gaps shares all but the windows' shifts."""
    system, observed, record = problem
    run = functools.partial(_by_windows, rules)
    return compiled(run, (step, step.prepare(system), observed, lag), record, shares=1)


def _by_windows(
    rules: tuple[Callable, ...], shared: tuple, record: Record, *, fast: bool
) -> Smooth:
    (step, system, observed, lag), (single, join, finish) = shared, rules
    problem, index = Problem(system, observed, record), jnp.arange(len(observed))
    (steps, known), count = _forward(step, problem, fast), problem.steps
    later = _windows(join, map_steps(single, (system,), steps), lag, count)
    smooth, ahead = map_steps(finish, (system,), (*steps, later))
    if known is None:
        return smooth
    hidden = hidden_states(system.A, system.C, system.noise_scale)

    def averaged(A: Array, now: DiffusePosterior, then: DiffusePosterior, *rest: PyTree) -> Smooth:
        return smoothed_at(then._replace(D=now.still_open(then.V)), A, *rest)[1]

    then = jax.tree.map(lambda leaf: leaf[jnp.minimum(index + lag, count - 1)], known)
    A = without_round_off(system.A, hidden)
    return map_steps(averaged, (A,), (known, then, smooth, ahead))


def _forward(step: Step, problem: Problem, fast: bool) -> tuple[tuple, DiffusePosterior | None]:
    """Each step's gain, estimate and next prediction, and what is known of δ after it."""
    system, forward = problem.system, run_forward(step, problem, lambda _, result: result, fast)
    steps = forward.outputs
    last = len(steps.pred_mean) - 1 if system.length is None else system.length - 1

    def following(each: Array, final: Array) -> Array:
        is_last = jnp.arange(len(each))[:, None, None] == last
        return where(is_last, final, jnp.roll(each, -1, axis=0))

    ahead: tuple = following(steps.pred_mean, forward.mean), None
    if steps.link is not None:
        ahead = ahead[0], following(steps.link.L, forward.factor)
    known = None
    if system.unknown is not None:
        given = responses(steps.gain, steps.estimate)
        known = follow_start(system, given, lambda _, update, __: update.after, None, fast)[0]
    return (steps.gain._replace(link=steps.link), steps.estimate, ahead), known


def _windows(
    join: Callable[..., Element], singles: Element, lag: Array, count: Array | int
) -> Element:
    """For each step, the `lag` steps after it, or as many as there are."""
    size, n = singles.carry.shape[:2]
    index, lag = jnp.arange(size), jnp.minimum(lag, count - 1).astype(jnp.int32)
    empty = jax.tree.map(jnp.zeros_like, singles)
    empty = empty._replace(carry=empty.carry + eye(n, empty.carry))

    def later(windows: Element, by: Array | int) -> Element:
        def shifted(leaf: Array, nothing: Array) -> Array:
            return where((index + by < count)[:, None, None], jnp.roll(leaf, -by, 0), nothing)

        return jax.tree.map(shifted, windows, empty)

    def double(state: tuple, width: Array) -> tuple[tuple, None]:
        def work() -> tuple:
            # `total` spans the lower bits of the lag, and `blocks` span `width` steps.
            total, blocks = state
            parts = jax.tree.map(
                lambda *pair: jnp.stack(pair), later(blocks, lag % width), later(blocks, width)
            )
            firsts = jax.tree.map(lambda *pair: jnp.stack(pair), total, blocks)
            both = jax.vmap(jax.vmap(join))(firsts, parts)
            longer = jax.tree.map(lambda new, old: where(lag & width, new[0], old), both, total)
            return longer, jax.tree.map(lambda new: new[1], both)

        return lax.cond(for_all(lag < width), lambda: state, work), None

    widths = 2 ** jnp.arange(max((size - 1).bit_length(), 1), dtype=jnp.int32)
    return lax.scan(double, (empty, later(singles, 1)), widths)[0][0]


def _factor_step(system: System, gain: Gain, estimate: Estimate, _: tuple) -> Element:
    """One step of `on_factors`, in the coordinates z of its `BackwardConditional`."""
    _, on_innovation, on_next, remainder = gain.link
    return Element(
        on_next, mm(on_innovation, estimate.normalized), orthogonalise(remainder, len(on_next))[0]
    )


def _join_factors(first: Element, second: Element) -> Element:
    rows = jnp.hstack([first.spread, mm(first.carry, second.spread)])
    return _chained(first, second, orthogonalise(rows, len(rows))[0])


def _from_factors(
    system: System, gain: Gain, estimate: Estimate, ahead: tuple, later: Element
) -> tuple[Smooth, Array]:
    """A step's moments, and the next step's mean given the same data."""
    (L, _, on_next, remainder), (x, L_ahead) = gain.link, ahead
    # Beyond the window z keeps its prior, which is unit noise.
    rows = jnp.hstack([later.spread, later.carry])
    carried, own = mm(L, mm(on_next, rows)), mm(L, remainder)
    cov, cross_cov = mm(carried, carried.T) + mm(own, own.T), mm(L_ahead, rows, carried.T)
    mean = estimate.mean + mm(L, mm(on_next, later.shift))
    return Smooth(mean, cov, cross_cov), x + mm(L_ahead, later.shift)


def _covariance_step(system: System, gain: Gain, estimate: Estimate, _: tuple) -> Element:
    """One step of Bryson and Frazier's pass, where `shift` is r and `spread` is M."""
    H = gain.whitener.times(system.C)
    return Element(closed_loop(system, gain).T, mm(H.T, estimate.normalized), mm(H.T, H))


def _join_covariances(first: Element, second: Element) -> Element:
    return _chained(first, second, first.spread + mm(first.carry, second.spread, first.carry.T))


def _from_covariances(
    system: System, gain: Gain, estimate: Estimate, ahead: tuple, later: Element
) -> tuple[Smooth, Array]:
    (_, r, M), X = later, lagged(system, gain)
    P = predict_cov(system.A, gain.cov, *posterior_noise(gain, system.W, system.N))
    cov, cross_cov = symmetric(gain.cov - mm(X.T, M, X)), X - mm(P, M, X)
    return Smooth(estimate.mean + mm(X.T, r), cov, cross_cov), ahead[0] + mm(P, r)


def _chained(first: Element, second: Element, spread: Array) -> Element:
    shift = first.shift + mm(first.carry, second.shift)
    return Element(mm(first.carry, second.carry), shift, spread)


_ON_FACTORS = _factor_step, _join_factors, _from_factors
_ON_COVARIANCES = _covariance_step, _join_covariances, _from_covariances
