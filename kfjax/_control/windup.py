"""Anti-windup by model recovery: the controller never learns that its input was clipped.

A copy of the model runs on what the limits changed, `gap⁺ = A gap + B (u - command)`. The
controller is shown the plant less that gap, so it and its integrators act as in the loop without
limits, which is stable. A second, cautious feedback closes the gap with the input that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._control.lqg import ControlLaw
from kfjax._core.arrays import all_finite
from kfjax._linalg.riccati import dare
from kfjax._linalg.small import diagonal, epsilon, eye, mm, mv
from kfjax._linalg.solve import solve

Input = Float[Array, " input"]

# How much dearer the input is to the recovery than to the design. Near the limit of a dear input,
# feedback that lowers the cost-to-go is stable however hard it is clipped, if the plant allows it.
_CAUTION = 1e4


class Recovery(NamedTuple):
    """The feedback on the gap, and the ways in which spare inputs can relieve the others."""

    K: Float[Array, "input state"]
    to_integrators: Float[Array, "tracked input"]  # their change that best lowers the command by u
    trades: Float[Array, "input input"]  # steady changes of u that move no tracked output
    traded: Float[Array, "state input"]  # what they do to the state
    weights: Input  # of the inputs' squares, which makes them comparable
    spare: int  # inputs

    def wanted(self, command: Input, gap: Float[Array, " state"], low: Input, high: Input) -> Input:
        """The input to clip, for the command of the loop without limits."""
        trade = jnp.zeros_like(low)
        for _ in range(2 * self.spare):  # Newton's steps on the square of what the clip would cut
            shifted = command + mv(self.trades, trade)
            excess = shifted - jnp.clip(shifted, low, high)
            pulls = self.trades.T * (self.weights * (excess != 0))[None]
            normal = mm(pulls, self.trades) + epsilon(low) ** 0.4 * jnp.diag(self.weights)
            trade -= solve(normal, mv(pulls, excess)[:, None])[:, 0]
        return command + mv(self.trades, trade) - mv(self.K, gap - mv(self.traded, trade))


def recovery_for(law: ControlLaw) -> Recovery:
    """The recovery for a discrete law with integrators."""
    (size, inputs), tracked = law.B.shape, law.E.shape[1]
    n, weights = size - tracked, diagonal(law.effort)
    A, B, dear = law.A[:n, :n], law.B[:n], _CAUTION * jnp.diag(weights)
    P = dare(A, B, law.X[:n, :n], dear)
    curvature = mm(B.T, P, B)
    K = solve(dear + curvature, mm(B.T, P, A))
    # On top of that low gain, each input takes its share of the step that lowers `gap' P gap` most.
    own = inputs * diagonal(curvature)[:, None]
    K += mm(B.T, P, A - mm(B, K)) / jnp.where(own > 0, own, 1)
    # Where the loop comes to rest, and with what input, if a constant is added to its command.
    rest = solve(eye(size, A) - law.A + mm(law.B, law.F), law.B)
    trades = eye(inputs, A) - mm(law.F, rest)
    K = jnp.where(all_finite(K), K, law.F[:, :n])
    weighted = mm(law.F.T, law.effort)[n:]
    to_integrators = solve(mm(weighted, law.F[:, n:]), weighted)
    return Recovery(K, to_integrators, trades, rest[:n], weights, inputs - tracked)
