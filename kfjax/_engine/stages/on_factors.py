"""The two stages in square-root form: the ordinary step on `[x, f]`, with the couplings beside it.

Each random vector is rows of coefficients on independent unit noises, as in `forms.sqrt`. So the
rows of `xb = x - U f` follow from the joint factor, and neither Sb nor Pf needs an inverse.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._core.arrays import where
from kfjax._engine.anchored import Anchored
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.problem import System
from kfjax._engine.stages.base import Coupling, Couplings, TwoStages
from kfjax._engine.step import Step
from kfjax._engine.updates import Covariance, Gain, ObservedNow
from kfjax._linalg.factor import orthogonalise, over_time, root
from kfjax._linalg.small import diagonal, epsilon, line, mm, mv, plus

# A row that is left with this power of eps of its square depends on those before it. A sensor's row
# is fresh, and a fault's has gathered the round-off of every step.
_SENSOR, _FAULT = 1.75, 1

State = tuple[Covariance, Coupling]  # the joint factor, and U


class OnFactors(TwoStages):
    """The two stages in square-root form."""

    twin: TwoStages  # the covariance form, which supplies derivatives of the stages' own

    @property
    def is_square_root(self) -> bool:
        return True

    def differentiable(self) -> Step:
        return Anchored(self) if self.is_anchored else self.twin

    def prepare(self, system: System) -> System:
        (_, faults), W, noise = self.split(system), system.W, None
        if self.is_friedland:  # which adds the faults' noise in its own way
            is_state = jnp.arange(W.shape[-1]) < self.states
            W, noise = W * (is_state & is_state[:, None]), over_time(root, faults.Q)
        roots = SQRT.prepare(system._replace(W=W, prepared=None)).prepared
        return system._replace(prepared=(roots, faults, noise))

    def start(self, system: System) -> State:
        n, L = self.states, SQRT.start(system._replace(prepared=system.prepared[0]))
        U = _regression(L[n:], L[:n], _FAULT) if self.is_coupled else jnp.zeros_like(L[:n, n:])
        if system.start_factor is not None and self.coupling is not None:
            U = where(jnp.any(system.start_factor != 0), self.coupling, U)
        return L, U

    def covariance(self, cov_state: State) -> Covariance:
        return SQRT.covariance(cov_state[0])

    def factor(self, cov_state: State) -> Covariance:
        return cov_state[0]

    def memory(self, cov_state: State) -> Coupling:
        return cov_state[1]

    def update_cov(
        self, system: System, cov_state: State, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, tuple]:
        (L, U), (roots, faults, _), n = cov_state, system.prepared, self.states
        gain, posterior = SQRT.update_cov(system._replace(prepared=roots), L, observed, fast)

        # The first stage's gains. If N ties the process noise to the sensors, its rows follow x's.
        A, C, Lb = system.A[:n, :n], system.C[:, :n], L[:n] - mm(U, L[n:])
        rows = jnp.pad(Lb, ((0, 0), (0, roots.sensor.shape[1])))
        if system.N is not None:
            rows = jnp.vstack([rows, jnp.pad(roots.process[:n], ((0, 0), (len(L), 0)))])
        sensed = where(observed, jnp.hstack([mm(C, Lb), roots.sensor]), 0)
        moved = mm(_regression(sensed, rows, _SENSOR), mm(C, U) + faults.F)
        V = U - moved[:n]
        M = plus(mm(A, V) + faults.E, None if system.N is None else -moved[n:])
        return gain._replace(link=Couplings(U, V)), (posterior, M)

    def predict_cov(self, system: System, gain: Gain, cov_state: tuple) -> tuple[State, None]:
        (posterior, M), (roots, faults, noise), n = cov_state, system.prepared, self.states
        L, _ = SQRT.predict_cov(system._replace(prepared=roots), gain, posterior)
        if faults.inverse is None:
            return (L, _regression(L[n:], L[:n], _FAULT, M * (diagonal(faults.A) == 1))), None
        # Friedland's method takes the faults' noise to move the state along U.
        U = mm(M, faults.inverse)
        L, _ = orthogonalise(jnp.hstack([L, jnp.vstack([mm(U, noise), noise])]), len(L))
        return (L, U), None


def _regression(
    first: Float[Array, "k width"],
    rest: Float[Array, "r width"],
    power: float,
    guess: Array | None = None,
) -> Float[Array, "r k"]:
    """The regression of some rows on others. Where those leave it open, it follows the `guess`."""
    (k, width), eps = first.shape, epsilon(first)
    least = eps**power * (first**2).sum(1) + float(jnp.finfo(first.dtype).tiny) / eps

    def project(rows: Array, entries: tuple) -> tuple[Array, None]:
        row = line(rows, entries[0], 0)
        square = jnp.sum(row[:, :width] ** 2)
        inverse = where(square > entries[1], lax.rsqrt(square), 0)
        return rows - (mv(rows[:, :width], row[0, :width]) * inverse * inverse)[:, None] * row, None

    # The last k columns record how much of each first row a row holds.
    rows = jnp.hstack([jnp.vstack([first, rest]), jnp.eye(k + len(rest), k, dtype=first.dtype)])
    rows, _ = lax.scan(project, rows, (jnp.arange(k), least))
    return plus(-rows[k:, width:], None if guess is None else mm(guess, rows[:k, width:]))
