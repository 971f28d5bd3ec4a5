"""The gradient of the log-likelihood in closed form, by one backward pass.

With x, P the filtered moments, Kp the predictor gain, X as in `lagged`, and r, M the adjoint of
later steps, let `xs = x + X' r` and `a = S⁻¹ e - Kp' r`. Each step then contributes

    dA = r xs' - M X            dW = (r r' - M) / 2                   d(drive) = r
    dC = a xs' - K' + Kp' M X   dR = (a a' - S⁻¹ - Kp' M Kp) / 2      dy = -a
    dN = r a' + M Kp

and the first step's adjoint gives `dx0 = r` and `dP0 = (r r' - M) / 2`.

Reference: S. J. Koopman and N. Shephard, "Exact score for time series models in state space form"
(1992), as the R package stsm gives it.
"""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.posterior import DiffusePosterior
from kfjax._engine.loop import ForwardResult, StepResult
from kfjax._engine.problem import Problem, System
from kfjax._engine.smoother import closed_loop
from kfjax._engine.step import Step
from kfjax._engine.updates import Estimate, Gain, Triangle, posterior_noise, predictor_gain
from kfjax._linalg.small import eye, mm


def for_backward(_: System, result: StepResult) -> tuple[Gain, Estimate]:
    """What a forward pass keeps of each step for a backward one."""
    return result.gain._replace(link=None), result.estimate


def for_score(system: System, result: StepResult) -> tuple[Gain, Estimate, PyTree]:
    """The same, and what the update started from."""
    return *for_backward(system, result), result.cov_state


def score(
    step: Step,
    problem: Problem,
    forward: ForwardResult,
    posterior: DiffusePosterior | None,
    fast: bool,
) -> dict[str, Array]:
    """The gradient for each field of the system and the record, by name."""
    (system, observed, record), (gains, estimates, cov_states) = problem, forward.outputs
    # With many outputs a whitener is far larger than the covariance, so it is found again.
    is_kept = not isinstance(gains.whitener, Triangle) or observed.shape[1] <= 4 * len(system.P0)
    fields = system._asdict() | record._asdict()
    names = [name for name in ("A", "C", "W", "R", "N", "y", "drive") if fields[name] is not None]

    def averaged(columns: Array) -> Array:
        # The score of a diffuse model is the mean over δ of the score given δ. The products
        # above are quadratic in δ, so they take its mean and the factor of its covariance.
        if posterior is None:
            return columns
        return jnp.hstack([posterior.mean_of(columns), posterior.root_of(columns)])

    def back(carry: tuple, system: System, estimate: Estimate, *kept: PyTree) -> tuple[tuple, dict]:
        (r, M), sums = carry
        gain = kept[0] if is_kept else step.update_cov(system, *kept, fast)[0]  # type: ignore
        Z, Kp = gain.whitener, predictor_gain(system.A, gain)
        normalized = averaged(estimate.normalized)
        a = Z.transposed_times(normalized) - mm(Kp.T, r)
        MKp, precision = mm(M, Kp), Z.transposed_times(Z.times(eye(len(a), a)))
        # X itself would cost one more full product: `M A = M L + M Kp C`, and M needs M L.
        L, H = closed_loop(system, gain), Z.times(system.C)
        MA = (ML := mm(M, L)) + mm(MKp, system.C)
        MX, xs = mm(MA, gain.cov), averaged(estimate.mean) + mm(gain.cov, mm(system.A.T, r))
        if (cross := posterior_noise(gain, system.W, system.N)[1]) is not None:
            MX, xs = MX + mm(M, cross.T), xs + mm(cross, r)
        terms = {
            "A": mm(r, xs.T) - MX,
            "C": mm(a, xs.T) - gain.K.T + mm(Kp.T, MX),
            "W": (mm(r, r.T) - M) / 2,
            "R": (mm(a, a.T) - precision - mm(Kp.T, MKp)) / 2,
            "N": mm(r, a.T) + MKp,
            "y": -a[:, :1],
            "drive": r[:, :1],
        }
        sums = {name: total + terms[name] for name, total in sums.items()}
        stacked = {name: terms[name] for name in names if name not in sums}
        earlier = mm(H.T, normalized) + mm(L.T, r), mm(H.T, H) + mm(L.T, ML)
        return (earlier, sums), stacked

    nothing = jnp.zeros_like(forward.mean), jnp.zeros_like(forward.cov)
    sums = {name: jnp.zeros_like(fields[name]) for name in names if fields[name].ndim == 2}
    steps = (estimates, gains) if is_kept else (estimates, cov_states, observed)
    ((r, M), sums), stacked = scan_record(
        back, (nothing, sums), (system,), steps, length=system.length, fast=fast, reverse=True
    )
    return sums | stacked | {"x0": r[:, :1], "P0": (mm(r, r.T) - M) / 2}
