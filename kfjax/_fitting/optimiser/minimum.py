"""A whole search, from a start that may be invalid to a verdict on where it ended.

The default optimiser is L-BFGS, preconditioned by the Hessian and restarted as that changes.
Before it, and between its rounds, each covariance finds its size to within a factor of ten.
"""

import enum
from typing import NamedTuple

import numpy as np

from kfjax._fitting.optimiser import custom
from kfjax._fitting.optimiser.control_flow import Flow, Value, dot, select
from kfjax._fitting.optimiser.convergence import escape_saddle, is_minimum, settle_on_bounds
from kfjax._fitting.optimiser.curvature import Curvature, estimate_curvature, estimate_hessian
from kfjax._fitting.optimiser.lbfgs import lbfgs
from kfjax._fitting.optimiser.search import Layout, Loss, Point, Report, Search

# Further than this many units from the optimum, the Hessian's flattest directions are damped.
_FAR, _DAMPING = 10.0, 1e-2

_SHORTEST_ROUND, _LONGEST_ROUND = 15, 200  # steps between Hessians

_STRIDE = 10**0.5  # of a standard deviation
_MOST_STRIDES = 80
_MOST_SWEEPS = 8

# A start may be invalid only by its size. These multiples of its deviations are tried in turn.
_START_FACTORS = (1.0, 1e3, 1e6, 1e9, 1e12, 1e-6)


class Exit(enum.IntEnum):
    """How a search ended. The numbers are public, as `Fit.status`."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    AT_EDGE = 2
    STALLED = 3
    INVALID_START = 4
    RAN_AWAY = 5
    NO_DATA = 6
    NO_NOISE = 7


class Minimum(NamedTuple):
    point: Point
    steps: Value
    status: Value
    curvature: Curvature | None
    on_bound: Value  # for each coordinate


def find_minimum(
    flow: Flow,
    objective: Loss,
    layout: Layout,
    optimizer: custom.Optimizer | None,
    max_steps: int,
    report: Report | None = None,
) -> Minimum:
    """Search with an Optax optimiser, or without one by preconditioned L-BFGS."""
    start = _valid_start(flow, layout)
    search = Search(flow, start, objective.scale(), max_steps, report)
    v = flow.variables(status=int(Exit.INVALID_START), on_bound=flow.xp.zeros(len(start.x), bool))
    curvature = None
    for _ in flow.once_if(start.loss < np.inf):
        search.report()
        _prepare(search, layout)
        if optimizer is None:
            converged, curvature = _descend(search, layout)
        else:
            converged, curvature = custom.follow(search, layout, objective, optimizer)
        failure = select(search.blocked, Exit.AT_EDGE, Exit.STALLED)
        failure = select(search.exhausted, Exit.OUT_OF_STEPS, failure)
        v.status = select(converged, Exit.CONVERGED, failure)
        if layout.bounds is not None:
            v.on_bound = settle_on_bounds(search, layout.bounds, curvature)
    return Minimum(search.point, search.steps, v.status, curvature, v.on_bound)


def _valid_start(flow: Flow, layout: Layout) -> Point:
    """The start, with its covariances scaled if that is what it takes to make the loss finite."""
    xp, x = flow.xp, layout.start
    factors = xp.asarray(_START_FACTORS if len(layout.deviations) else _START_FACTORS[:1])
    found = flow.variables(point=Point(x, np.inf, x))
    for i in flow.loop(lambda: found.point.loss == np.inf, len(factors)):
        found.point = flow.call(x * xp.where(layout.deviations.any(0), factors[i], 1))
    return found.point


def _prepare(search: Search, layout: Layout) -> None:
    """Solve for offsets and input gains, lest noise be blamed for them; then scale the noise."""
    if len(layout.deviations) and len(layout.means):
        curvature = estimate_hessian(search, layout.means, search.xp.zeros_like(layout.start))
        newton = curvature.step(curvature.whiten(dot(layout.means, search.point.gradient)))
        point = search.evaluate(search.point.x - dot(layout.means.T, newton))
        for _ in search.flow.once_if(point.loss < search.point.loss):
            search.move(point)
    _find_scales(search, layout.deviations)


def _descend(search: Search, layout: Layout) -> tuple[Value, Curvature]:
    """Minimise. Return whether that converged, and the curvature where it ended."""
    flow, xp = search.flow, search.xp
    steps = min(_SHORTEST_ROUND + 2 * len(layout.start), _LONGEST_ROUND)
    scales = xp.zeros_like(layout.start)
    v = flow.variables(scales=scales, steps=steps, damp=True, stalled=False, done=False)
    for _ in flow.loop(lambda: ~v.done):
        blocked, before = flow.keep((search.blocked, search.point.loss))
        curvature = estimate_curvature(search, layout, v.scales)
        v.scales, gap = curvature.scales, flow.keep(curvature.gap(search.point))
        saddle = flow.variables(found=False)
        v.done = v.stalled | search.exhausted | ~(gap > search.aim)
        for _ in flow.once_if(v.stalled | (gap <= search.tolerance)):
            saddle.found, lowest = escape_saddle(search, layout, curvature)
            for _ in flow.once_if(saddle.found & ~search.exhausted):
                search.move(lowest)
                v.stalled = v.done = False
        for _ in flow.once_if(~v.done & ~saddle.found):
            metric = flow.variables(curvature=curvature)
            for _ in flow.once_if(blocked):
                metric.curvature = flow.compute(curvature.along_walls)
            damping = flow.keep(select(v.damp & (gap > _FAR * search.unit), _DAMPING, 0.0))
            lbfgs(search, metric.curvature, damping, v.steps)
            _find_scales(search, layout.deviations)
            gain = before - search.point.loss
            little = select(blocked & search.blocked, search.unit / 100, search.tolerance / 10)
            v.stalled = (damping == 0) & (gain <= xp.maximum(curvature.noise, little))
            v.damp = gain > search.unit
            # In a long bent valley, what L-BFGS has learnt is worth more than a new Hessian.
            v.steps = select(v.damp, v.steps, xp.minimum(2 * v.steps, _LONGEST_ROUND))
    trusted = (curvature.axes is not None) | ~search.exhausted
    return trusted & ~saddle.found & is_minimum(search, curvature), curvature


def _find_scales(search: Search, groups: Value) -> None:
    """Scale all covariances together, then each one, then each variance, until none moves."""
    if not (count := len(groups)):
        return
    flow = search.flow
    v = flow.variables(settled=0)
    for i in flow.loop(lambda: (v.settled < count) & ~search.exhausted, _MOST_SWEEPS * count):
        best = _walk(search, groups[i % count])
        v.settled += 1
        for _ in flow.once_if(best.loss < search.point.loss):
            search.move(best)
            v.settled = 1


def _walk(search: Search, group: Value) -> Point:
    """Go downhill on a logarithmic grid. Cross a plateau only while its derivative steepens."""
    flow, xp = search.flow, search.xp

    def derivative(point: Point) -> Value:
        return dot(point.gradient * group, point.x)

    sign = -xp.sign(derivative(search.point))
    v = flow.variables(best=search.point, last=search.point, going=sign != 0)
    for _ in flow.loop(lambda: v.going, _MOST_STRIDES):
        here = search.evaluate(v.last.x * xp.where(group, _STRIDE**sign, 1))
        worthwhile = search.unit_at(v.best) / 10 + 16 * search.eps * abs(v.best.loss)
        v.best = select(here.loss < v.best.loss - worthwhile, here, v.best)
        descent = -sign * derivative(here)
        levels = descent <= xp.minimum(-sign * derivative(v.last), worthwhile)
        v.going = (here.loss <= v.best.loss + worthwhile) & (descent > 0) & ~levels
        v.last = here
    return v.best
