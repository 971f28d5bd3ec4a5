"""What both forms of the two-stage recursion share.

Each is a step for the joint state `[x, f]`. Its covariances go through the two stages, and the
means through the joint gain that these give, `Kx = Kb + V Kf`.
"""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from kfjax._core.arrays import nan_unless
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import epsilon, eye
from kfjax._linalg.solve import solve

Coupling = Float[Array, "state fault"]
FaultCovariance = Float[Array, "fault fault"]

# A matrix whose condition, whatever the units, exceeds this power of eps counts as singular.
_SINGULAR = -0.75


class FaultSystem(NamedTuple):
    """What the faults add to the plant's `System`."""

    A: Float[Array, "*time fault fault"]
    Q: Float[Array, "*time fault fault"]
    E: Float[Array, "*time state fault"]
    F: Float[Array, "*time output fault"]
    cross_Q: Float[Array, "*time state fault"] | None
    noise_scale: Float[Array, " fault"]
    inverse: Float[Array, "*time fault fault"] | None  # of A, for Friedland's method alone


class Couplings(NamedTuple):
    """`x = xb + U f` before a measurement, and `x = xb + V f` after it. It is a gain's `link`."""

    U: Coupling
    V: Coupling


class TwoStages(LinearStep):
    """A step that takes the first `states` of a joint system as the plant's."""

    coupling: Coupling | None  # U at the start, if the record continues
    states: int = eqx.field(static=True)
    is_friedland: bool = eqx.field(static=True)
    has_cross_Q: bool = eqx.field(static=True)
    is_coupled: bool = eqx.field(static=True)  # may x and f be correlated at the start?
    # Unless it is True, derivatives are those of the stages' own arithmetic. The joint moments are
    # smooth where Pf is singular, but the couplings are not, and would make them wrong there.
    is_anchored: bool = eqx.field(static=True)

    def split(self, system: System) -> tuple[System, FaultSystem]:
        """The plant's matrices and the faults'."""
        n, A, C, W, N = self.states, system.A, system.C, system.W, system.N
        N = None if N is None else N[..., :n, :]
        plant = System(
            A[..., :n, :n],
            C[..., :n],
            W[..., :n, :n],
            system.R,
            N,
            system.P0[:n, :n],
            system.noise_scale[:n],
        )
        return plant, FaultSystem(
            A=A[..., n:, n:],
            Q=W[..., n:, n:],
            E=A[..., :n, n:],
            F=C[..., n:],
            cross_Q=W[..., :n, n:] if self.has_cross_Q else None,
            noise_scale=system.noise_scale[n:],
            inverse=over_time(inverse, A[..., n:, n:]) if self.is_friedland else None,
        )


def inverse(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """`A⁻¹`, or NaN if A is singular but for round-off."""
    X = solve(A, eye(len(A), A))
    return nan_unless(abs(X * A.T).sum(1).max() < epsilon(A) ** _SINGULAR, X)
