"""Stepping with an Optax optimiser of the user's choice."""

import functools
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from kfjax._backend import jit
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.optimiser.convergence import escape_saddle, is_minimum
from kfjax._fitting.optimiser.curvature import Curvature, estimate_curvature
from kfjax._fitting.optimiser.search import Layout, Loss, Point, Search, lower

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps

_WINDOW = 25  # steps between looks at whether the loss still falls
_MOST_HALVINGS = 30


class _View(eqx.Module):
    """The problem as the optimiser sees it: the loss over `size`, of `x / scales`."""

    objective: Loss
    scales: Array
    size: Array

    def tree(self, z: Array) -> PyTree:
        """A user's parameters are seen as their own pytree, which may be treated by name."""
        z = z.astype(self.objective.dtype)
        return z if (tree := self.objective.as_tree(z)) is None else tree

    def flat(self, tree: PyTree) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) * self.scales

    def loss(self, tree: PyTree) -> Array:
        dtype = self.objective.dtype
        return (self.objective(self.flat(tree).astype(dtype)) / self.size).astype(dtype)


def follow(
    search: Search, layout: Layout, objective: Loss, optimizer: Optimizer
) -> tuple[Value, Curvature]:
    """Step to the best point seen. Return whether that converged, and the curvature there."""
    flow, xp = search.flow, search.xp
    known, frame = xp.zeros_like(layout.start), (xp.ones_like(layout.start), xp.ones(()))
    if objective.as_tree(layout.start) is None:
        # Nobody chose these coordinates, so make them and the loss of order one, as rates assume.
        known = estimate_curvature(search, layout, known).scales
        size = xp.asarray(objective.scale().units * search.unit, known.dtype)
        x, least, most = search.point.x, known * search.unit**0.5, known * size**0.5
        scales = xp.where(x == 0, most, xp.clip(abs(x), least, most))
        frame = flow.keep((scales, size))
    view = _View(objective, *frame)
    state = flow.compute(lambda: _begin(optimizer, view, search.point.x))
    v = flow.variables(state=state, best=search.point, scales=known, window=_WINDOW)
    ends = flow.variables(stuck=False, converged=False, done=False)
    for _ in flow.loop(lambda: ~ends.done):
        before = flow.keep(v.best.loss)
        for _ in flow.loop(lambda: ~ends.stuck & ~search.exhausted, v.window):
            step, v.state = flow.compute(lambda: _update(optimizer, view, v.state, search.point))
            ends.stuck = _is_stuck(search, xp.asarray(step))
            v.best = lower(v.best, search.point)
        last, settled = ends.stuck | search.exhausted, before - v.best.loss <= search.tolerance
        last, settled, current = flow.keep((last, settled, search.point))
        for _ in flow.once_if(last | settled):
            search.state.point = v.best
            curvature = estimate_curvature(search, layout, v.scales)
            is_trusted = settled | (curvature.axes is not None)
            ends.converged = is_trusted & is_minimum(search, curvature)
            for _ in flow.once_if(ends.converged):
                ends.converged = ~escape_saddle(search, layout, curvature)[0]
            search.state.point, v.scales, v.window = current, curvature.scales, 2 * v.window
            ends.done = ends.converged | last
    for _ in flow.once_if((v.best.x != search.point.x).any()):
        search.move(v.best)
    return ends.converged, curvature


def _is_stuck(search: Search, step: Value) -> Value:
    """Take the step, halved as often as it takes to stay valid. Is even that not enough?"""
    v = search.flow.variables(stuck=True)
    for halvings in search.flow.loop(lambda: v.stuck, _MOST_HALVINGS):
        point = search.evaluate(search.point.x + step * 0.5**halvings)
        for _ in search.flow.once_if(point.loss < np.inf):
            search.move(point)
            v.stuck = False
    return v.stuck


@functools.partial(jit, static_argnums=0)
def _begin(optimizer: Optimizer, view: _View, x: Array) -> PyTree:
    params = view.tree(x / view.scales)
    state = optimizer.init(params)
    # optax.lookahead keeps a slow copy of the parameters beside the fast.
    slow = params if isinstance(state, optax.LookaheadState) else None
    # Weakly typed leaves would turn strong after one step, and so compile that step twice.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state), slow


@functools.partial(jit, static_argnums=0)
def _update(optimizer: Optimizer, view: _View, both: PyTree, point: Point) -> tuple[Array, PyTree]:
    (state, slow), params = both, view.tree(point.x / view.scales)
    gradient = view.tree(point.gradient * view.scales / view.size)
    if slow is not None:
        steps, state = optimizer.update(gradient, state, optax.LookaheadParams(params, slow))
        return view.flat(steps.fast), (state, optax.apply_updates(slow, steps.slow))

    def loss(z: PyTree, obj_fn: object = None) -> Array:  # a line search hands on unknown keywords
        return view.loss(z)

    value = (point.loss / view.size).astype(view.objective.dtype)
    extras = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
    # MultiSteps passes keywords on, though its type does not say. Others drop what they cannot use.
    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    try:
        step, state = optimizer.update(gradient, state, params, **extras)
    except (AttributeError, TypeError) as error:
        raise ValueError(
            f"optimizer cannot take a step: {str(error).rstrip('.')}. "
            "It is given the gradient, its state, the parameters and the keywords "
            f"{', '.join(extras)}. optax.lookahead must be outermost."
        ) from error
    return view.flat(step), (state, None)
