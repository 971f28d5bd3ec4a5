"""A round of L-BFGS steps, in coordinates that the Hessian has whitened.

Reference: Nocedal and Wright, "Numerical Optimization", algorithms 7.4 and 7.5 for L-BFGS, and
conditions 3.7 for the line search.
"""

from typing import NamedTuple

import numpy as np

from kfjax._fitting.optimiser.control_flow import Value, dot, select
from kfjax._fitting.optimiser.curvature import Curvature
from kfjax._fitting.optimiser.search import Point, Search

_LONGEST_MEMORY, _MEMORY_A_COORDINATE = 40, 4  # in steps
_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's two constants
_MOST_TRIALS = 30


class Memory(NamedTuple):
    """The last steps s and changes of gradient y, oldest first. Rows of zeros count for nothing.

    The first of the two loops of L-BFGS is linear in the gradient, and P is its matrix. So the
    inverse Hessian is `γ V' V + P' diag(s'y) P`, with `V = I - Y' P`, and needs no loop.
    """

    P: Value
    Y: Value
    sy: Value
    gamma: Value

    def solve(self, gradient: Value) -> Value:
        alpha = dot(self.P, gradient)
        r = self.gamma * (gradient - dot(self.Y.T, alpha))
        return r + dot(self.P.T, self.sy * alpha - dot(self.Y, r))

    def remember(self, s: Value, y: Value) -> "Memory":
        xp, sy = s.__array_namespace__(), dot(s, y)
        P = self.P - dot(self.P, y)[:, None] * (s / sy)
        pairs = (P, s / sy), (self.Y, y), (self.sy, sy)
        P, Y, products = (xp.concatenate([rows[1:], row[None]]) for rows, row in pairs)
        return Memory(P, Y, products, sy / dot(y, y))


def lbfgs(search: Search, curvature: Curvature, damping: Value, steps: Value) -> None:
    """Take up to `steps` steps, and fewer if there is no more to gain or a line search fails."""
    flow, xp, size = search.flow, search.xp, len(search.point.x)
    gradient = curvature.whiten(search.point.gradient, damping)
    length = flow.keep(xp.sqrt(dot(gradient, gradient)))  # dividing by it keeps numbers near one
    rows = xp.zeros((min(_LONGEST_MEMORY, _MEMORY_A_COORDINATE * size), size))
    v = flow.variables(memory=Memory(rows, rows, rows[:, 0], 1.0), going=True)
    for _ in flow.loop(lambda: v.going & ~search.exhausted, steps):
        gradient = curvature.whiten(search.point.gradient, damping) / length
        direction = flow.keep(-v.memory.solve(gradient))
        step = length * curvature.step(direction, damping)
        promise = -dot(step, search.point.gradient) / 2
        v.going = promise > search.aim / 100
        for _ in flow.once_if(v.going):
            search.report(promise)
            fraction, point, v.going = _line_search(search, step, curvature.noise)
            change = curvature.whiten(point.gradient, damping) / length - gradient
            v.memory = v.memory.remember(fraction * direction, change)
            for _ in flow.once_if(fraction > 0):
                search.move(point)


def _line_search(search: Search, step: Value, noise: Value) -> tuple[Value, Point, Value]:
    """A multiple of `step`, its point, and whether that meets Wolfe's conditions.

    An invalid point is a step too far. Where round-off hides the fall, the derivative decides.
    """
    flow, xp, start = search.flow, search.xp, search.point
    descent = dot(step, start.gradient)
    v = flow.variables(t=1.0, short=0.0, long=np.inf, best=start, found=False, moves=True)
    for _ in flow.loop(lambda: v.moves & ~v.found, _MOST_TRIALS):
        t = v.t
        point = search.evaluate(start.x + t * step)
        derivative = dot(step, point.gradient)
        v.moves = (point.x != v.best.x).any()
        highest = xp.minimum(start.loss + _DECREASE * t * descent, v.best.loss) + noise
        too_high = point.loss > highest
        overshot = (derivative > -_FLATTENING * descent) & (point.loss > v.best.loss - noise)
        accepted = v.moves & ~too_high & ~overshot
        v.found = accepted & (derivative >= _FLATTENING * descent)
        v.short, v.best, v.long = select(accepted, (t, point, v.long), (v.short, v.best, t))
        inside = select(v.short > 0, (v.short + v.long) / 2, v.long / 4)
        v.t = select(v.long == np.inf, 4 * t, inside)
    return v.short, v.best, v.found
