"""Running a search: from Python for concrete values, and on the device under a trace.

A gated likelihood jumps wherever the gate changes its mind, so it is searched by turns: fit, let
the gate refuse readings, and fit the rest. The first fit refuses nothing, and so finds the scale.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import jit, jvp_of, standard_promotion
from kfjax._core.arrays import nan_unless
from kfjax._core.progress import Progress
from kfjax._fitting.objective import Objective
from kfjax._fitting.optimiser.control_flow import Flow, Value, run_on_device, varying_like, zeros_of
from kfjax._fitting.optimiser.custom import Optimizer
from kfjax._fitting.optimiser.minimum import Exit, Minimum, find_minimum
from kfjax._fitting.optimiser.search import Layout, Search
from kfjax._fitting.parameters.constraints import Coordinates
from kfjax._fitting.stacks import Refusals

# Along a direction whose curvature is below eps to this power, the minimum is taken not to move.
_FLAT_POWER = 2 / 3

# A reading on the gate's very edge can go in and out for ever, and changes the fit very little.
_MOST_TURNS = 8

_TIE = 64  # losses within this many roundings are the same


class SearchResult(NamedTuple):
    """A minimum and the history of the loss, with the form of the objective that found them."""

    objective: Objective
    minimum: Minimum
    history: Value


def first_best(losses: Float[Value, " start"], eps: float) -> Value:
    """The first start that does as well as any."""
    least = losses.min()
    return (losses <= least + _TIE * eps * abs(least)).argmax()


def on_host(
    objective: Objective, layout: Layout, optimizer: Optimizer | None, max_steps: int, bar: Progress
) -> SearchResult:
    """Only the loss and its gradient are compiled. All else runs in NumPy, in float64."""
    search = functools.partial(_search_on_host, optimizer=optimizer, max_steps=max_steps, bar=bar)
    if not objective.is_gated:
        return search(objective, layout)
    refused = jax.device_put(objective.no_refusals())
    for _ in range(_MOST_TURNS):
        outcome = search(objective.without(refused), layout)
        if outcome.minimum.status == Exit.INVALID_START:
            break
        layout = layout._replace(start=outcome.minimum.point.x)
        refused, settled = _refuse(objective, refused, layout.start)
        if settled:
            break
    return outcome


def _search_on_host(
    objective: Objective, layout: Layout, optimizer: Optimizer | None, max_steps: int, bar: Progress
) -> SearchResult:
    history: list[float] = []
    first_digits = fraction = 0.0

    def report(search: Search, gap: Value) -> None:
        # Progress is the share of the steps used, or of the digits gained on the gap.
        nonlocal first_digits, fraction
        history[taken + search.steps :] = [search.point.loss]
        fraction = max(fraction, (len(history) - 1) / max_steps)
        if gap is not None:
            digits = np.log(max(gap / search.aim, 1))
            first_digits = first_digits or digits
            fraction = max(fraction, 1 - digits / (first_digits or 1))
        bar.update(fraction, f"step {len(history) - 1}, loss {history[-1]:.8g}")

    taken, best = 0, None
    for attempt in objective.attempts():
        with np.errstate(all="ignore"):
            flow, left = attempt.flow(), max_steps - taken
            found = find_minimum(flow, attempt, layout, optimizer, left, report)
        if best is None or found.status != Exit.INVALID_START:
            taken += found.steps
            best = SearchResult(attempt, found._replace(steps=taken), history)
        if found.status == Exit.AT_EDGE:
            layout = layout._replace(start=found.point.x)
        elif found.status != Exit.INVALID_START:
            break
    assert best is not None
    if found.status == Exit.CONVERGED:
        bar.update(1, f"step {taken}, loss {history[-1]:.8g}")
    return best


@functools.partial(jit, static_argnums=(2, 3))
def on_device(
    objective: Objective, layouts: Sequence[Layout], optimizer: Optimizer | None, max_steps: int
) -> tuple[Minimum, Float[Array, " step"]]:
    """The best minimum, and a history that repeats its last loss up to `max_steps`.

    The layouts differ only in their starts, which take turns in one compiled search.
    """
    fixed, layouts = lax.stop_gradient((objective, layouts))

    def search(objective: Objective, layout: Layout) -> SearchResult:
        def program(flow: Flow) -> Minimum:
            return find_minimum(flow, objective, layout, optimizer, max_steps)

        def record(history: Array, so_far: Minimum) -> Array:
            loss = so_far.point.loss.astype(history.dtype)
            return history.at[so_far.steps].set(loss, mode="drop")

        history = jnp.zeros(max_steps + 1, objective.dtype)
        found, history = run_on_device(program, objective.point, layout.start, record, history)
        return SearchResult(objective, found, history)

    def search_from(start: Array) -> tuple[Refusals | None, Minimum, Array]:
        layout = layouts[0]._replace(start=start)
        if fixed.is_gated:
            return _by_turns(search, fixed, layout)
        return None, *search(fixed, layout)[1:]

    outcomes = lax.map(search_from, jnp.stack([each.start.astype(float) for each in layouts]))
    best = first_best(outcomes[1].point.loss, objective.eps)
    refused, found, history = jax.tree.map(lambda each: each[best], outcomes)
    objective = objective if refused is None else objective.without(refused)
    x, loss = (a.astype(objective.dtype) for a in (found.point.x, found.point.loss))
    if fixed.score is not None:
        has_data = fixed.score.readings().spare > 0
        found = found._replace(status=jnp.where(has_data, found.status, int(Exit.NO_DATA)))
    is_valid = (found.status != Exit.INVALID_START) & (found.status != Exit.NO_DATA)
    x, loss = nan_unless(is_valid, (x, loss))
    history = jnp.where(jnp.arange(max_steps + 1) < found.steps, history, loss)
    assert found.curvature is not None
    scales = found.curvature.scales.astype(objective.dtype)
    x, loss = _at_minimum(objective, x, loss, scales, found.status == Exit.CONVERGED)
    return found._replace(point=found.point._replace(x=x, loss=loss)), history


def _by_turns(
    search: Callable[[Objective, Layout], SearchResult], objective: Objective, layout: Layout
) -> tuple[Refusals, Minimum, Array]:
    """The turns of a gated search as one traced loop, which has no derivative."""

    def turn(carry: tuple) -> tuple:
        count, _, start, refused, _ = carry
        _, found, history = search(objective.without(refused), layout._replace(start=start))
        new, settled = _refuse(objective, refused, found.point.x)
        done = settled | (found.status == Exit.INVALID_START) | (count == _MOST_TURNS - 1)
        return varying((count + 1, done, found.point.x, new, (refused, found, history)))

    varying = functools.partial(varying_like, (objective, layout))
    first = varying((jnp.array(0, int), jnp.array(False), layout.start, objective.no_refusals()))
    last = varying(zeros_of(jax.eval_shape(turn, (*first, None))[-1]))
    return lax.while_loop(lambda carry: ~carry[1], turn, (*first, last))[-1]


@jit
def _refuse(objective: Objective, before: Refusals, x: Value) -> tuple[Refusals, Bool[Array, ""]]:
    """The readings that the gate refuses at x, and whether they are those of before."""
    refused = objective.refusals(x)
    return refused, jnp.stack(jax.tree.map(jnp.array_equal, refused, before)).all()


@jax.custom_jvp
def _at_minimum(
    objective: Objective, x: Coordinates, loss: Array, scales: Array, converged: Bool[Array, ""]
) -> tuple[Coordinates, Array]:
    """x and the loss, with the derivatives that a minimum has when the objective changes."""
    return x, loss


@standard_promotion
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # The gradient stays zero, so `H dx = -d(gradient)`; and the loss feels only the direct change.
    (objective, *_, scales, converged), (x, loss) = primals, _at_minimum(*primals)
    d_loss, d_gradient = jvp_of(lambda f: f.loss_and_gradient(x), (objective,), tangents[:1])[1]
    H = jax.jacfwd(lambda x: objective.loss_and_gradient(x)[1])(x) * scales * scales[:, None]
    inverse = jnp.linalg.pinv(H, rtol=objective.eps**_FLAT_POWER, hermitian=True)
    d_x = -scales * (inverse * (scales * d_gradient)).sum(1)
    return (x, loss), nan_unless(converged, (d_x, d_loss))


_at_minimum.defjvp(_implicit_derivative, symbolic_zeros=True)
