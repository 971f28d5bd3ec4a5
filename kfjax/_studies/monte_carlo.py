"""Monte Carlo studies: filters tried on many simulated records, of which only sums are kept."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._backend import jit
from kfjax._core.arrays import Numbers, advising, cast, is_concrete, shape_error, to_device
from kfjax._core.progress import Progress
from kfjax._engine.problem import noise_scale_of
from kfjax._filters import kalman
from kfjax._models.base import StateModel
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel
from kfjax._models.simulate import simulate
from kfjax._studies.batches import checked_devices
from kfjax._studies.noise import seed_of
from kfjax._studies.pairing import checked_pair, inputs_of, require_states
from kfjax._studies.results import Comparison, Study
from kfjax._studies.runs import mean_over_runs
from kfjax._studies.statistics import Claim, summarised
from kfjax._studies.trials import Design, Trial, moments_of, sums

Plant = Model | NonlinearModel
Estimator = Callable[..., Any]

# Random numbers in a default chunk: a CPU wants it in cache, and an accelerator wants it wide.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**26

_WHAT_FILTER_IS = (
    "A study calls filter(design, y, u), and scores the mean and cov of its result. To study "
    "anything else, such as alarms, map a function that simulates one run over keys with "
    "kf.run_batch."
)


def monte_carlo(
    truth: Plant | Callable[[PRNGKeyArray], Plant],
    design: Plant,
    key: PRNGKeyArray,
    *,
    runs: int,
    steps: int,
    u: Numbers = None,
    filter: Estimator | None = None,
    confidence: float = 0.95,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `truth` many times, run the filter of `design` on each record, and average.

    - `truth`: a plant, or an ensemble. That is a function from a key to a plant, traced under
      `vmap`, or a batch of plants, of which run i takes member i modulo its size.
    - `filter`: a function of `(design, y, u)`, by default `kf.filter`. For the other filters
      pass `partial(kf.filter, robust=gate)`, `partial(kf.wiener_filter, mismatch=...)` or
      `lambda model, y, u: kf.two_stage_filter(model, faults, y, u)`. The faults are scored too
      if they are part of the truth's state, as in `kf.augment(model, faults)`.
    - `chunk`: how many runs a device holds at once. Memory does not grow with `runs`.
    - `devices`: by default all of `jax.devices()`. After `jax.distributed.initialize`, every
      process must make the same call, and each gets the whole result.
    - `progress`: whether to draw a bar. By default one appears if the study takes a while.

    The noise of a run depends on the key and the run's number alone, so `chunk` and `devices`
    change only round-off, and two designs studied with one key see the same records. A truth
    without `P0` starts exactly at `x0`.
    """
    options: dict[str, Any] = {"runs": runs, "steps": steps, "u": u, "confidence": confidence}
    options |= {"filter": filter, "chunk": chunk, "devices": devices, "progress": progress}
    return compare(truth, {"design": design}, key, **options).studies["design"]


def compare(
    truth: Plant | Callable[[PRNGKeyArray], Plant],
    designs: Mapping[str, Plant | tuple[Plant, Estimator]],
    key: PRNGKeyArray,
    *,
    runs: int,
    steps: int,
    u: Numbers = None,
    filter: Estimator | None = None,
    confidence: float = 0.95,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run several filters on the same simulated records, and pair their errors run by run.

    `designs` is `{name: model}` or `{name: (model, filter)}`. A design with no filter of its own
    takes `filter`. The other arguments are as for `monte_carlo`, and each of the result's
    `studies` is what that gives for the design alone.
    """
    runs, steps = checks.whole_number("runs", runs), checks.whole_number("steps", steps)
    if runs > 2**31:
        raise ValueError(f"runs can be at most {2**31:,} for one key, not {runs:,}.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    if not isinstance(designs, Mapping) or not designs:
        raise ValueError("designs must be a dict of {name: model} or {name: (model, filter)}.")
    pairs = [
        each if isinstance(each, tuple | list) else (each, filter) for each in designs.values()
    ]
    if not is_concrete(truth, pairs, u, key):
        raise ValueError(
            "A study drives its work from Python, so it cannot run under jit, vmap or grad. "
            "mean_square_error can."
        )
    seed, (plant, ensemble, size) = seed_of(key), _ensemble(truth, key)
    hints, models = [f"(In designs[{name!r}].)" * (len(pairs) > 1) for name in designs], []
    for pair, hint in zip(pairs, hints, strict=True):
        with advising(hint):
            if len(pair) != 2 or not (pair[1] is None or callable(pair[1])):
                raise ValueError(
                    "filter must be a function such as kf.wiener_filter, after a model"
                )
            model, plant, inputs = checked_pair(pair[0], plant, steps, u, (Model, NonlinearModel))
            models.append(model)
    plant, (n, m, _), dtype = plant._validate(), plant._sizes(), plant.x0.dtype

    devices = checked_devices(jax.devices() if devices is None else devices)
    if chunk is None:
        numbers = _CPU_CHUNK if devices[0].platform == "cpu" else _ACCELERATOR_CHUNK
        chunk = 1 << max(3, (numbers // (steps * (n + m))).bit_length() - 1)
    chunk = min(checks.whole_number("chunk", chunk), -(-runs // len(devices)))

    entrants, claims = [], {}
    for name, model, (_, function), hint in zip(designs, models, pairs, hints, strict=True):
        with advising(hint):
            entrant, claims[name] = _tried(cast(model, dtype), function, plant, key, steps, inputs)
            entrants.append(entrant)
    stride = size if runs >= 2 * size else 1  # so that a pair of runs has the same plant
    pairing: tuple[Any, Any] = np.uint32(stride), np.uint32(runs - runs % (2 * stride))
    trial = Trial(plant, ensemble, entrants, inputs, seed, _noise_scale(plant), *pairing, steps)
    with Progress("Simulating", progress) as bar:
        means = mean_over_runs(sums, trial, runs, chunk + chunk % 2, devices, bar)
    return summarised(trial, claims, means, runs, confidence)


def _ensemble(truth: Any, key: PRNGKeyArray) -> tuple[Any, Partial | None, int]:
    """One plant; for an ensemble, the plant of any run; and the period with which they repeat."""
    if callable(truth):

        def draw(seed: Array, run: Array) -> Plant:
            own = jax.random.wrap_key_data(~seed, impl="threefry2x32")  # apart from the noise's
            return truth(jax.random.fold_in(own, run))

        return truth(key), Partial(draw), 1
    if np.ndim(getattr(truth, "x0", 0)) < 2:
        return truth, None, 1
    if truth.x0.ndim > 2 or not len(truth.x0):
        raise shape_error("truth.x0", truth.x0.shape, "(plants, states), for a batch of plants,")
    first = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[0]), truth)
    return first, Partial(_member, truth), len(truth.x0)


def _member(batch: Plant, seed: Array, run: Array) -> Plant:
    return jax.tree.map(lambda leaf: leaf[run % len(leaf)], batch)


def _tried(
    model: Plant, filter: Estimator | None, truth: Plant, key: Array, steps: int, u: Array | None
) -> tuple[Design, Claim]:
    """Run a design once, which checks it and shows whether its runs can share one covariance."""
    # A caller's function is traced anew, since what it closes over may have changed.
    estimator = Partial(kalman.filter if filter is None else lambda *record: filter(*record))
    (n, m, _), dtype, is_linear = truth._sizes(), truth.x0.dtype, isinstance(model, Model)
    y = to_device(np.zeros((steps, m)), dtype)
    if not is_linear:
        y = simulate(truth, key, steps, inputs_of(truth, u)).y
    with advising("" if filter is None else _WHAT_FILTER_IS):
        result = estimator(model, y, inputs_of(model, u))
        if not (hasattr(result, "mean") and hasattr(result, "cov")):
            raise ValueError(f"filter returned a {type(result).__name__}, which has no estimates.")
    size, faults = result.mean.shape[1], getattr(result, "fault_mean", None)
    require_states(truth, size, *([] if faults is None else [size + faults.shape[1]]))
    # A linearisation, a gate or an adaptive filter gives each run a covariance of its own.
    is_shared = is_linear and getattr(result, "outlier", None) is None
    if is_shared and filter is not None:
        other = estimator(model, y + np.sqrt(np.max(truth.R), dtype=dtype), inputs_of(model, u))
        is_shared = np.array_equal(other.cov, result.cov, equal_nan=True)
    cov = np.asarray(moments_of(result, n)[1])
    innovations = getattr(result, "normalized_innovation", np.zeros((steps, 0)))  # none if smoothed
    unit = np.nan_to_num(np.diagonal(cov, axis1=1, axis2=2), posinf=0).max(0)
    design = Design(model, estimator, to_device(np.where(unit > 0, unit, 1), dtype), not is_shared)
    return design, Claim(cov, np.isfinite(innovations).sum(1))


@jit
def _noise_scale(truth: StateModel) -> Float[Array, " state"]:
    W = truth._noise()[0]
    return noise_scale_of(getattr(truth, "A", 0 * W), W)
