"""The statistic of `detect_changes`, and its distribution on a healthy plant.

Each channel keeps an exponentially weighted mean μ and variance σ² of its normalised innovations.
Its score is their mean square, which is near one, and a penalty if the variance has collapsed:

    μ² + σ² + N (r - 1 - log r) / 5,     r = min(2 σ², 1),   N = (1 + λ) / (1 - λ)

The statistic is the sum over channels. A likelihood ratio would weigh μ far more, but the
innovations of a real plant wander when it is healthy, and that gives long runs of false alarms.
"""

import functools
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import standard_promotion
from kfjax._core.arrays import AnyArray
from kfjax._core.chi_square import chi_square_quantile
from kfjax._diagnostics.thresholds import namespace
from kfjax._diagnostics.whole_record import STEP_RATES
from kfjax._linalg.small import epsilon

_QUIET = 0.5  # a variance below this is penalised
# The penalty's share of the likelihood ratio: small enough to leave the threshold where it was.
_PENALTY = 0.2

# The simulation of a healthy channel has enough draws to fix a rate of 0.1% within about a tenth.
_CHAINS = 4096
_MEMORIES = 40  # its length, in units of the test's memory

# Whole records are simulated up to this many readings or memories, in about so many draws.
_READINGS, _RECORD_MEMORIES, _DRAWS = 1024, 20, 2**25
_TAIL = 512  # of their peaks, so many of the largest are fitted by an exponential

Values = TypeVar("Values", Array, np.ndarray)


def advance(mean: Values, variance: Values, value: Values, forgetting: float) -> tuple:
    change = value - mean
    return mean + (1 - forgetting) * change, forgetting * (variance + (1 - forgetting) * change**2)


def score(mean: Values, variance: Values, forgetting: float) -> Values:
    xp, readings = variance.__array_namespace__(), (1 + forgetting) / (1 - forgetting)
    r = xp.clip(variance / _QUIET, epsilon(variance), 1)
    return mean**2 + variance + _PENALTY * readings * (r - 1 - xp.log(r))


def limits_for(forgetting: float, channels: np.ndarray, rate: AnyArray) -> AnyArray:
    """Thresholds for so many channels, from the scaled chi-square with the same three cumulants."""
    mean, variance, third = _cumulants(forgetting)
    scale, dof = third / (4 * variance), 8 * variance**3 / third**2 * channels
    return mean * channels + scale * (chi_square_quantile(rate, dof, upper=True) - dof)


@functools.cache
def _cumulants(forgetting: float) -> tuple[float, float, float]:
    """The first three cumulants of one healthy channel's statistic, by a seeded simulation."""
    rng, memory = np.random.default_rng(0), round(1 / (1 - forgetting))
    chains = _CHAINS * max(10 // memory, 1)
    moments, draws = (np.zeros(chains), np.ones(chains)), []
    for k in range(_MEMORIES * memory):
        moments = advance(*moments, rng.standard_normal(chains), forgetting)
        if k >= 5 * memory and k % max(memory // 10, 1) == 0:  # once the start is forgotten
            draws.append(score(*moments, forgetting))
    centred = np.concatenate(draws) - (mean := float(np.mean(draws)))
    return mean, float(np.mean(centred**2)), float(np.mean(centred**2 * centred))


@standard_promotion
def chances_of(forgetting: float, nu: Float[Array, "time output"], is_continued: bool) -> Any:
    """A record's chances to alarm, which follow the mean number of readings of its channels."""
    xp, nu = namespace(nu)
    longest = max(_READINGS, round(_RECORD_MEMORIES / (1 - forgetting)))
    steps, chains = min(1 << len(nu).bit_length(), longest), max(_DRAWS // longest, 2 * _CHAINS)
    lengths, table = _peaks(forgetting, nu.shape[1], steps, chains, is_continued)
    counts = (~xp.isnan(nu)).sum(0)
    channels = xp.maximum((counts > 0).sum(), 1)
    readings = xp.maximum(counts.sum() / channels, 1).astype(nu.dtype)
    nearest = abs(np.log(lengths, dtype=nu.dtype) - xp.log(readings)).argmin()
    return readings * xp.asarray(table, nu.dtype)[nearest, channels - 1]


@functools.cache
def _peaks(
    forgetting: float, channels: int, steps: int, chains: int, is_continued: bool
) -> tuple[np.ndarray, Float[np.ndarray, "length channels rate"]]:
    """Some lengths, and the chances a reading in records of each, by a seeded simulation."""
    rng, lengths = np.random.default_rng(0), np.unique((2 ** np.arange(0, 16, 0.25)).astype(int))
    lengths, limits = (
        lengths[lengths <= steps],
        limits_for(forgetting, np.arange(1, channels + 1)[:, None], STEP_RATES),
    )
    # One channel is simulated. A record takes its others from other chains.
    shifts = np.random.default_rng(1).permutation(chains)[:channels]
    moments, table = (np.zeros(chains, "f4"), np.ones(chains, "f4")), []
    peaks = np.zeros((channels, chains), "f4")
    for k in range(1 - is_continued * round(3 / (1 - forgetting)), lengths[-1] + 1):
        moments = advance(*moments, rng.standard_normal(chains, np.float32), forgetting)
        if k > 0:
            scores, total = np.tile(score(*moments, forgetting), 2), np.zeros(chains, np.float32)
            for peak, shift in zip(peaks, shifts, strict=True):
                np.maximum(peak, total := total + scores[shift : shift + chains], out=peak)
        if k in lengths:
            table.append(np.array(list(map(_hazards, np.sort(peaks), limits))) / k)
    # Far beyond the simulation, the exponential is too heavy a tail.
    return lengths, np.minimum(np.array(table) / -np.log1p(-STEP_RATES), 100)


def _hazards(peaks: Any, limits: Any) -> np.ndarray:
    """`-log P(peak ≤ limit)`, from sorted peaks."""
    base, above = peaks[-_TAIL - 1], len(peaks) - np.searchsorted(peaks, limits).clip(1)
    tail = _TAIL * np.exp(-np.maximum(limits - base, 0) / (peaks[-_TAIL:].mean() - base))
    return -np.log1p(-np.where(limits < base, above, tail) / len(peaks))
