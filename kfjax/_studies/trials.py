"""One chunk of a study: simulate its runs, filter them with each design, and sum the errors.

Runs lie along the last axis, where they vectorise. They come in pairs of neighbours that are drawn
alike, so half the square of a pair's difference estimates a variance. Unlike a sum of squares that
cancels no digits, and it leaves out the fixed differences between the members of a batch of plants.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, UInt32

from kfjax._core.arrays import cast
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import over_time, semidefinite_whitener
from kfjax._linalg.small import diagonal, epsilon, mm
from kfjax._models.angles import wrapped
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.simulate import respond
from kfjax._studies.noise import white_noise
from kfjax._studies.pairing import inputs_of

# A variance within this many roundings of zero is none.
ROUNDINGS = 100


class Design(eqx.Module):
    """A filter under study."""

    model: Model | NonlinearModel
    filter: Partial
    unit: Float[Array, " state"]  # of squared errors, whose own squares could leave the dtype
    own_covariances: bool = eqx.field(static=True)  # does each run have its own?


class Trial(eqx.Module):
    """What all runs share."""

    truth: Model | NonlinearModel  # of an ensemble, any one plant
    ensemble: Partial | None  # from the seed and a run's number to its plant
    designs: list[Design]
    u: Float[Array, "time input"] | None
    seed: UInt32[Array, "2"]
    noise_scale: Float[Array, " state"]
    stride: UInt32[Array, ""]  # from a run's number to its partner's
    paired: UInt32[Array, ""]  # how many runs have a partner
    steps: int = eqx.field(static=True)


class Errors(NamedTuple):
    """One design's sums."""

    bias: Float[Array, "time state"]
    square: Float[Array, "time state state"]  # of e e'
    spread: Float[Array, "time state"]  # of the squared differences in e² within pairs, in units
    nis: Float[Array, " time"]
    # The NEES, the rank of P, its diagonal and the count of innovations, if each run has its own P.
    own: tuple[Array, ...] | None


class Sums(NamedTuple):
    """All that is kept of the runs."""

    errors: list[Errors]
    power: Float[Array, "time state"]  # the square of the state
    # As `Errors.spread`, for the differences between designs in a run's mean e². The last has none.
    spread: Float[Array, "design+1 design+1"]


def sums(trial: Trial, places: UInt32[Array, " run"], counted: Bool[Array, " run"]) -> Sums:
    """The sums over the runs at these places in the study, an even number of them."""
    is_paired, width = places < trial.paired, 2 * trial.stride
    within = places % width
    runs = jnp.where(is_paired, places - within + within // 2 + within % 2 * trial.stride, places)
    x, y = _records(trial, runs)

    def total(values: Array) -> Array:
        return jnp.where(counted, values, 0).sum(-1)

    def spread(values: Array) -> Array:
        return jnp.where(is_paired[::2], (values[..., ::2] - values[..., 1::2]) ** 2, 0).sum(-1)

    errors, scores = [], []
    for design in trial.designs:
        e, normalized, cov = _estimate(trial, design, x, y)
        e, own = jnp.where(counted, e, 0), None
        if cov is not None:
            floor = unresolved(x**2, trial.noise_scale[:, None])
            channels = jnp.isfinite(normalized).astype(e.dtype).sum(1)
            own = tuple(map(total, (*jax.vmap(jax.vmap(_nees, -1, -1))(cov, e, floor), channels)))
        nis, squares = total(jnp.nan_to_num(normalized) ** 2).sum(1), e**2 / design.unit[:, None]
        errors.append(Errors(total(e), over_time(mm, e, e.mT), spread(squares), nis, own))
        scores.append((e**2).mean((0, 1)) / trial.designs[0].unit.max())
    score = jnp.stack([*scores, jnp.zeros_like(scores[0])])
    return Sums(errors, total(x**2), spread(score[:, None] - score))


def unresolved(power: Any, noise_scale: Any) -> Any:
    """At each step, the variance that the rounding of a state of this mean square hides.

    Where no noise enters, the filter corrects none of it, and the steps' roundings add up.
    """
    xp = power.__array_namespace__()
    steps = xp.where(noise_scale > 0, 1, xp.ones_like(power).cumsum(0))
    return ROUNDINGS * epsilon(noise_scale) ** 2 * steps * xp.maximum.accumulate(power, axis=0)


def _records(trial: Trial, runs: UInt32[Array, " run"]) -> tuple[Array, Array]:
    """The true states and the measurements."""
    truth, ensemble, dtype = trial.truth, trial.ensemble, trial.truth.x0.dtype
    (n, m, _), q, u = truth._sizes(), truth.Q.shape[-1], inputs_of(truth, trial.u)
    rows = -(-n // (q + m))
    noise = white_noise(trial.seed, runs, (rows + trial.steps) * (q + m)).astype(dtype)
    first, per_step = noise[:n], noise.reshape(-1, q + m, len(runs))[rows:]
    if ensemble is None:
        x, y, _, _ = respond(truth, first, per_step, u)
        return x, y

    def alone(run: Array, first: Array, per_step: Array) -> tuple[Array, Array]:
        plant = cast(traced_for(ensemble(trial.seed, run), u, truth.x0), dtype)
        x, y, _, _ = respond(plant, first[:, None], per_step[..., None], u)
        return x[..., 0], y[..., 0]

    return jax.vmap(alone, -1, -1)(runs, first, per_step)


def _estimate(trial: Trial, design: Design, x: Array, y: Array) -> tuple[Array, Array, Any]:
    """The errors, the normalised innovations, and the covariances if each run has its own."""
    n, models = x.shape[1], (trial.truth, design.model)

    def one(y: Array) -> tuple[Array, Array, Array | None]:
        result = design.filter(design.model, y, inputs_of(design.model, trial.u))
        mean, cov = moments_of(result, n)
        normalized = getattr(result, "normalized_innovation", y[:, :0])
        return mean, normalized, cov if design.own_covariances else None

    mean, normalized, cov = jax.vmap(one, -1, -1)(y)
    angles = {i % n for each in models for i in getattr(each, "state_angles", ())}
    return jax.vmap(lambda e: wrapped(e, tuple(angles)))(x - mean), normalized, cov


def moments_of(result: Any, states: int) -> tuple[Array, Array]:
    """A filter's mean and covariance, with its faults if the truth has that many states."""
    if result.mean.shape[1] == states:
        return result.mean, result.cov
    cov = joint(result.cov, result.cross_cov, result.fault_cov)
    return jnp.hstack([result.mean, result.fault_mean]), cov


def _nees(P: Array, e: Array, floor: Array) -> tuple[Array, Array, Array]:
    """`e' P⁻¹ e` over the states whose variance is above `floor`, its rank, and the variances."""
    hidden = diagonal(P) <= floor
    Z = semidefinite_whitener(jnp.where(hidden | hidden[:, None], 0, P))
    return jnp.sum(mm(Z, e[:, None]) ** 2), jnp.any(Z != 0, 1).sum(dtype=P.dtype), diagonal(P)
