"""The two stages in square-root form.

Each random vector is written as rows of coefficients on independent unit noises, as in
`forms.sqrt`. The first stage splits the state's own noises into those that the sensors see and the
rest. The second conditions on y among those few and the faults' noises. U is only a by-product,
so neither Sb nor Pf needs an inverse.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._core.arrays import nan_unless
from kfjax._engine.anchored import Anchored
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.problem import System
from kfjax._engine.stages.base import Coupling, Couplings, Factors, TwoStages
from kfjax._engine.step import Step
from kfjax._engine.updates import Gain, ObservedNow, Triangle, correlate, log_det
from kfjax._linalg.factor import orthogonalise, over_time, root, semidefinite_whitener
from kfjax._linalg.small import diagonal, epsilon, eye, line, lower_inverse, mm, mv, plus

# A row that is left with this many roundings of its size depends on those before it.
_DEPENDENT = 8


class Stages(NamedTuple):
    """A prediction."""

    factors: Factors
    U: Coupling


class Measured(NamedTuple):
    """Rows after a measurement, for x and f and, if N ties it to the sensors, the process noise."""

    factors: Factors
    own_noise: Float[Array, "state width"]  # on the unit noises of `factors.Lb`
    coupled_noise: Float[Array, "state width"]  # on those of `factors.Y`
    V: Coupling
    noise_coupling: Coupling


class OnFactors(TwoStages):
    """The two stages in square-root form."""

    twin: TwoStages  # the covariance form, which supplies derivatives of the stages' own

    @property
    def is_square_root(self) -> bool:
        return True

    def differentiable(self) -> Step:
        return Anchored(self) if self.is_anchored else self.twin

    def prepare(self, system: System) -> System:
        plant, faults = self.split(system)
        W, noise, shared = plant.W, over_time(root, faults.Q), None
        if faults.cross_Q is not None and faults.inverse is None:
            W, shared, noise = over_time(_split, W, faults.Q, faults.cross_Q)
        return system._replace(
            prepared=(SQRT.prepare(plant._replace(W=W)), faults, (noise, shared))
        )

    def start(self, system: System) -> Stages:
        n, P0 = self.states, system.P0
        if not self.is_coupled:
            zero = jnp.zeros_like(P0[:n, n:])
            return Stages(Factors(system.prepared[0].prepared.start, zero, root(P0[n:, n:])), zero)
        Pb, Y, Lf = _split(P0[:n, :n], P0[n:, n:], P0[:n, n:])
        own = Stages(Factors(root(Pb), Y, Lf), _regress(Lf, Y)[2])
        if (kept := self.kept(system)) is None or self.coupling is None:
            return own
        return jax.tree.map(
            functools.partial(jnp.where, kept[0]), Stages(kept[1], self.coupling), own
        )

    def covariance(self, cov_state: Stages) -> Float[Array, "joint joint"]:
        return cov_state.factors.covariance()

    def factor(self, cov_state: Stages) -> Float[Array, "joint joint"]:
        return cov_state.factors.joint()

    def memory(self, cov_state: Stages) -> Coupling:
        return cov_state.U

    def update_cov(
        self, system: System, cov_state: Stages, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, Measured]:
        ((Lb, Y, Lf), U), (plant, faults, _) = cov_state, system.prepared
        (m, n), p, C, roots = plant.C.shape, len(Lf), plant.C, plant.prepared

        # The fault-free stage. If N ties the process noise to the sensors, its rows follow x's.
        sensed, own = jnp.hstack([mm(C, Lb), roots.sensor]), _pad(Lb, 0, roots.sensor.shape[1])
        own = own if plant.N is None else jnp.vstack([own, _pad(roots.process, n, 0)])
        seen, unseen, Kb = _regress(jnp.where(observed, sensed, 0), own)

        # The faults' stage, with rows for y, f, x and that noise.
        H, through = mm(C, U) + faults.F, jnp.where(observed, mm(C, Y) + mm(faults.F, Lf), 0)
        faulty = jnp.pad(jnp.vstack([through, Lf, Y]), ((0, len(own) - n), (0, 0)))
        healthy = jnp.vstack([seen[:m], jnp.zeros((p, m), C.dtype), seen[m:]])
        along, rest = orthogonalise(jnp.hstack([faulty, healthy]), m)
        Z = jnp.where(observed, lower_inverse(along[:m] + eye(m, C) * ~observed), 0)
        K = mm(jnp.vstack([along[m + p : m + p + n], along[m : m + p]]), Z)

        rows = jnp.vstack([rest[p : p + n], rest[:p]])
        before = jnp.concatenate([_squares(Y) + _squares(Lb), _squares(Lf)])
        after = _squares(rows) + jnp.pad(_squares(unseen[:n]), (0, p))
        is_known, trusted = SQRT.judge(
            system._replace(prepared=roots), K, diagonal(Z), before, after
        )
        Xx, Xf = jnp.split(nan_unless(trusted, jnp.where(is_known[:, None], 0, rows)), [n])
        factors = Factors(jnp.where(is_known[:n, None], 0, unseen[:n]), Xx, Xf)

        V = U - mm(Kb[:n], H)
        gain = Gain(K, factors.covariance(), Triangle(Z), log_det(diagonal(Z), observed))
        gain = correlate(gain._replace(link=Couplings(U, V)), system.N)
        return gain, Measured(factors, unseen[n:], rest[p + n :], V, -mm(Kb[n:], H))

    def predict_cov(self, system: System, gain: Gain, cov_state: Measured) -> tuple[Stages, None]:
        """Add the noises, and hand to the first stage what the faults no longer explain."""
        (Xb, Xx, Xf), own_noise, coupled_noise, V, noise_coupling = cov_state
        plant, faults, (noise, shared) = system.prepared
        own, coupled, M = (
            mm(plant.A, Xb),
            mm(plant.A, Xx) + mm(faults.E, Xf),
            mm(plant.A, V) + faults.E,
        )
        if plant.N is None:
            own = jnp.hstack([own, plant.prepared.process])
        else:
            own, coupled, M = own + own_noise, coupled + coupled_noise, M + noise_coupling
        if faults.inverse is not None:
            # Friedland's method takes the faults' noise to move the state along U.
            M = mm(M, faults.inverse)
            shared = mm(M, noise)
        coupled = jnp.hstack([coupled, jnp.zeros_like(M) if shared is None else shared])
        fault, guess = jnp.hstack([mm(faults.A, Xf), noise]), M * (diagonal(faults.A) == 1)
        L, left, U = _regress(fault, coupled, guess)
        Lb = orthogonalise(jnp.hstack([own, left]), len(own))[0]
        return Stages(
            Factors(Lb, L[len(Xf) :], L[: len(Xf)]), U if faults.inverse is None else M
        ), None


def _regress(
    first: Float[Array, "k width"], rest: Float[Array, "r width"], guess: Array | None = None
) -> tuple[Float[Array, "k+r k"], Float[Array, "r width"], Float[Array, "r k"]]:
    """`orthogonalise`, with zero columns for dependent rows, and the regression of rest on first.

    Where the first rows leave that regression open, it follows the `guess`.
    """
    (k, width), eps = first.shape, epsilon(first)
    least = (_DEPENDENT * eps) ** 2 * _squares(first) + float(jnp.finfo(first.dtype).tiny) / eps

    def project(rows: Array, entries: tuple) -> tuple[Array, Array]:
        row = line(rows, entries[0], 0)
        square = _squares(row[:, :width])[0]
        inverse = jnp.where(square > entries[1], lax.rsqrt(square), 0)
        along = mv(rows[:, :width], row[0, :width]) * inverse
        return rows - (along * inverse)[:, None] * row, along

    # The last k columns record how much of each first row a row holds.
    rows = jnp.hstack([jnp.vstack([first, rest]), jnp.eye(k + len(rest), k, dtype=first.dtype)])
    rows, columns = lax.scan(project, rows, (jnp.arange(k), least))
    regression = plus(-rows[k:, width:], None if guess is None else mm(guess, rows[:k, width:]))
    return jnp.tril(columns.T), rows[k:, :width], regression


def _split(P: Array, Pf: Array, cross: Array) -> tuple[Array, Coupling, Array]:
    """Pb, Y and Lf, for a joint covariance."""
    Z = semidefinite_whitener(Pf)
    Y = mm(cross, Z.T)
    return P - mm(Y, Y.T), Y, mm(Pf, Z.T)


def _pad(rows: Array, left: int, right: int) -> Array:
    return jnp.pad(rows, ((0, 0), (left, right)))


def _squares(rows: Float[Array, "k width"]) -> Float[Array, " k"]:
    return (rows * rows).sum(1)
