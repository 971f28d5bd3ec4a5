"""The two stages on covariances: the shared updates, taken once for the state and once for f."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import moving
from kfjax._core.arrays import nan_unless, where
from kfjax._engine.anchored import Anchored
from kfjax._engine.problem import System
from kfjax._engine.stages.base import (
    Coupling,
    Couplings,
    FaultCovariance,
    FaultSystem,
    TwoStages,
)
from kfjax._engine.stages.on_factors import OnFactors
from kfjax._engine.step import Step
from kfjax._engine.updates import (
    NOISE_STEPS,
    Gain,
    ObservedNow,
    correlate,
    innovation_cov,
    nonnegative,
    posterior_noise,
    predict_cov,
    propagate_cov,
    update_cov,
)
from kfjax._linalg.factor import root, semidefinite_whitener
from kfjax._linalg.small import (
    LOOPED,
    UNROLLED,
    diagonal,
    epsilon,
    eye,
    mm,
    plus,
    symmetric,
    whitener,
)

# `V Pf V'` may cancel by this power of eps, which leaves P 40% of its digits.
_MOST_CANCELLATION = -0.6

# A pivot of Pf that has cancelled by this power of eps calls for the generalised inverse.
_NEARLY_SINGULAR = -0.5


class Stages(NamedTuple):
    """The covariances of xb and f, where `x = xb + U f`."""

    Pb: Float[Array, "state state"]
    Pf: FaultCovariance
    U: Coupling

    def covariance(self) -> Float[Array, "joint joint"]:
        """That of `[x, f]`, with `P = Pb + U Pf U'`."""
        Pb, Pf, U = self
        cross = mm(U, Pf)
        return jnp.block([[symmetric(Pb + mm(cross, U.T)), cross], [cross.T, Pf]])


class Measured(NamedTuple):
    """What a measurement did to the two stages."""

    free: Gain  # of the fault-free filter
    Pf: FaultCovariance
    H: Float[Array, "output fault"]
    V: Coupling


class Shortcuts(NamedTuple):
    """What holds of the faults throughout the record."""

    is_walk: Bool[Array, ""]  # A = I
    is_still: Bool[Array, ""]  # Q = 0
    is_diagonal: Bool[Array, ""]  # of Q


class OnCovariances(TwoStages):
    """The two stages in covariance form."""

    def differentiable(self) -> Step | None:
        return Anchored(self) if self.is_anchored else None

    def sturdier(self) -> Step:
        return OnFactors(**vars(self), twin=self)

    def prepare(self, system: System) -> System:
        plant, faults = self.split(system)
        A, Q, identity = faults.A, faults.Q, eye(faults.A.shape[-1], faults.A)
        shortcuts = Shortcuts(jnp.all(identity == A), jnp.all(Q == 0), jnp.all(Q * identity == Q))
        return system._replace(prepared=(plant, faults, shortcuts))

    def start(self, system: System) -> Stages:
        n, P0 = self.states, system.P0
        P, Pf, cross = P0[:n, :n], P0[n:, n:], P0[:n, n:]
        if not self.is_coupled:
            return Stages(P, Pf, jnp.zeros_like(cross))
        U = _divide(cross, Pf, False)
        Pb = nonnegative(symmetric(P - mm(U, cross.T)))
        if (F := system.start_factor) is not None and self.coupling is not None:
            is_kept, Lb = jnp.any(F != 0), F[:n] - mm(lax.stop_gradient(self.coupling), F[n:])
            U = where(is_kept, lax.stop_gradient(self.coupling) + moving(U), U)
            Pb = where(is_kept, mm(Lb, Lb.T) + moving(Pb), Pb)
        return Stages(Pb, Pf, U)

    def covariance(self, cov_state: Stages) -> Float[Array, "joint joint"]:
        return cov_state.covariance()

    def factor(self, cov_state: Stages) -> Float[Array, "joint joint"]:
        Pb, Pf, U = lax.stop_gradient(cov_state)
        return jnp.block([[root(symmetric(Pb)), mm(U, Lf := root(Pf))], [jnp.zeros_like(U.T), Lf]])

    def memory(self, cov_state: Stages) -> Coupling:
        return cov_state.U

    def update_cov(
        self, system: System, cov_state: Stages, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, Measured]:
        """Update the fault-free filter. Its innovation `eb = H f + noise` measures the faults."""
        (Pb, Pf, U), (plant, faults, _), R = cov_state, system.prepared, system.R
        # Pb may be nothing but the round-off left by taking U Pf U' out of P.
        noise_scale = plant.noise_scale + epsilon(Pb) * _terms(U, Pf)
        free = correlate(update_cov(Pb, plant.C, R, observed, noise_scale, fast=fast), plant.N)
        H, Sb = mm(plant.C, U) + faults.F, innovation_cov(Pb, plant.C, R)
        fault = update_cov(Pf, H, Sb, observed, faults.noise_scale, fast=fast)

        V = U - mm(free.K, H)
        V = nan_unless(_keeps_digits(free.cov, V, fault.cov, plant.noise_scale, fast), V)
        K, cov = (
            jnp.vstack([free.K + mm(V, fault.K), fault.K]),
            Stages(free.cov, fault.cov, V).covariance(),
        )
        gain = correlate(fault._replace(K=K, cov=cov, link=Couplings(U, V)), system.N)
        return gain, Measured(free, fault.cov, H, V)

    def predict_cov(self, system: System, gain: Gain, cov_state: Measured) -> tuple[Stages, None]:
        """Predict each stage as if it were alone, then make them uncorrelated again."""
        (free, Pf, H, V), (plant, faults, shortcuts) = cov_state, system.prepared
        Pb = propagate_cov(plant.A, free.cov, *posterior_noise(free, plant.W, plant.N))
        M = plus(mm(plant.A, V) + faults.E, None if free.J is None else -mm(free.J, H))
        if faults.inverse is not None:
            # Friedland takes `U = M Af⁻¹`, as if the faults had no noise, and leaves Pb as it is.
            return Stages(Pb, predict_cov(faults.A, Pf, faults.Q), mm(M, faults.inverse)), None

        halfway = Stages(Pb, Pf, M)  # the next x is xb + M f, in terms of this step's f
        if len(Pf) <= UNROLLED or not self.is_anchored:  # the shortcuts have no derivatives
            return _any_faults(halfway, faults, fast=False), None
        is_slow = shortcuts.is_walk & jnp.all(diagonal(faults.Q) <= diagonal(Pf))
        case = is_slow.astype(int) + (shortcuts.is_walk & shortcuts.is_still)
        slow_walks = functools.partial(_slow_walks, is_diagonal=shortcuts.is_diagonal)
        cases = _any_faults, slow_walks, lambda halfway, _: halfway  # constants need nothing
        return lax.switch(case, cases, halfway, faults), None


def _any_faults(halfway: Stages, faults: FaultSystem, fast: bool = True) -> Stages:
    """`U = (M Pf Af' + Qxf) (Pf⁻)⁻¹`, and Pb gains `M Pf M' - U Pf⁻ U'`."""
    (Pb, Pf, M), Af, Qf, Qxf = halfway, faults.A, faults.Q, faults.cross_Q
    ahead = predict_cov(Af, Pf, Qf)
    # A slow fault's column of U is nearly that of M, and only the difference is solved for.
    slow = (diagonal(Af) == 1) & (diagonal(Qf) <= diagonal(Pf))
    U = M * slow + _divide(plus(mm(M, mm(Pf, Af.T) - slow[:, None] * ahead), Qxf), ahead, fast)
    Pb += plus(mm(M - mm(U, Af), Pf, M.T), None if Qxf is None else -mm(U, Qxf.T))
    return Stages(nonnegative(symmetric(Pb)), ahead, U)


def _slow_walks(halfway: Stages, faults: FaultSystem, is_diagonal: Array) -> Stages:
    """`_any_faults` for `Af = I` and a small Qf, in half the products."""
    (Pb, Pf, M), Qf, Qxf = halfway, faults.Q, faults.cross_Q
    X = lax.cond(is_diagonal, lambda: M * diagonal(Qf), lambda: mm(M, Qf))
    X = X if Qxf is None else X - Qxf
    L = _divide(X, Pf + Qf, True)
    Pb += plus(mm(M - L, X.T), None if Qxf is None else -mm(Qxf, M.T))
    return Stages(nonnegative(Pb), Pf + Qf, M - L)


def _divide(X: Coupling, Pf: FaultCovariance, fast: bool) -> Coupling:
    """`X Pf⁻¹`, by a generalised inverse if Pf is singular."""
    eps, variances = epsilon(Pf), diagonal(Pf)
    # A fault that dies out counts as gone before its variance underflows.
    alive = variances > float(jnp.finfo(Pf.dtype).tiny) / eps

    def singular() -> Array:
        return semidefinite_whitener(where(alive[:, None] & alive, Pf, 0))

    if fast and len(Pf) > LOOPED:
        regular = whitener(Pf, fast=True)
        is_regular = jnp.all(alive & (diagonal(regular) ** 2 * variances < eps**_NEARLY_SINGULAR))
        Z = lax.cond(is_regular, lambda: regular, singular)
    else:
        Z = singular()
    return mm(X, Z.T, Z)


def _terms(U: Coupling, Pf: FaultCovariance) -> Float[Array, " state"]:
    """The size of the terms that sum to the diagonal of `U Pf U'`."""
    return mm(U * diagonal(Pf) * U, jnp.ones((len(Pf), 1), U.dtype))[:, 0]


def _keeps_digits(
    Pb: Array, V: Coupling, Pf: Array, noise_scale: Array, fast: bool
) -> Bool[Array, ""]:
    """Does `P = Pb + V Pf V'` outlast its cancellation? V grows as Pf becomes singular."""
    terms = _terms(V, Pf)

    def within(variances: Array) -> Bool[Array, ""]:
        return jnp.all(
            terms <= epsilon(Pb) ** _MOST_CANCELLATION * variances + NOISE_STEPS * noise_scale
        )

    def exactly() -> Bool[Array, ""]:
        return within(diagonal(Pb) + (mm(V, Pf) * V).sum(1))

    return lax.cond(within(diagonal(Pb)), lambda: True, exactly) if fast else exactly()
