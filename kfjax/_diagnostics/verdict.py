"""Putting into words why a filter fails its tests."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from kfjax._core.arrays import AnyArray
from kfjax._core.display import count
from kfjax._core.host import deviations
from kfjax._diagnostics.innovation_tests import GATE_WINDOW, InnovationTests, examine
from kfjax._diagnostics.repairs import TIE, Repair, refilter, repairs, zero_variances
from kfjax._diagnostics.whiteness import innovations_of
from kfjax._filters.results import Filtered, Gaussian
from kfjax._models.base import StateModel

_FEWEST = 20  # innovations, to tell one cause from another
_MOST = 30_000  # steps times states and outputs, which keeps the search to a second or two
_BURST = 3  # more bad readings in a row than this are a jump
_MANY_REFUSALS = 0.1  # as a share of the readings
_STRICT = np.array(0.002)  # a repaired model that still fails at this level is not the right one
_NORMAL_MEDIAN = 0.6745  # of a standard normal variable's absolute value

_CAUSES = {
    "A": "The dynamics look wrong: another A fits better than other noise levels do.",
    "B": "The dynamics look wrong: the inputs act {} times as strongly as B says.",
    "fading": "The fading looks wrong: the model fits better without it.",
    "x0": "The start looks wrong: x0 is further from the first state than P0 allows.",
    "y_offset": "The innovations are biased: a constant offset (y_offset) seems to be missing.",
    "x_offset": "The innovations are biased: a constant input (x_offset) seems to be missing.",
}


def explain(tests: Any) -> str:
    """The verdict on a diagnosis whose arrays are NumPy's. Many refusals come first."""
    refused = getattr(tests.filtered, "outlier", None)
    if refused is None or not refused.any():
        return _on_accepted(tests, refused)
    share = refused.sum() / (refused.sum() + tests.samples.sum())
    note = f"The gate refused {count(int(refused.sum()), 'reading')}"
    if not (passed := tests.refusals.passed).all():
        channel = int(np.argmin(passed))
        steps = np.flatnonzero(refused[:, channel])
        densest = np.argmin(steps[GATE_WINDOW // 2 - 1 :] - steps[: 1 - GATE_WINDOW // 2])
        return (
            f"{note} ({share:.0%}), and locks y{channel} out near step {steps[densest]}. The other "
            "tests see only the rest. Either that sensor has failed, or the filter has lost the "
            "state, after a jump or with too small a Q, R or P0. Diagnose the filter without "
            "robust= to learn which."
        )
    rest = _on_accepted(tests, refused)
    if share > _MANY_REFUSALS:
        return f"{note} ({share:.0%}), and the tests see only the rest. {rest}"
    return f"{rest} {note}."


def _on_accepted(tests: Any, refused: np.ndarray | None) -> str:
    """The verdict on the readings that the filter used."""
    filtered = tests.filtered
    if not tests.samples.any():
        return "Nothing was tested: the record has no innovations."
    if tests.ok:
        return "The filter looks consistent: its innovations are white, and of the right size."
    if tests.nis.value == 0:
        return "The innovations are all zero: the sensor is stuck, or the data have no noise."
    if getattr(filtered, "record", None) is None or tests.samples.sum() < _FEWEST:
        return _symptoms(np.asarray(innovations_of(filtered)), tests)
    with warnings.catch_warnings(action="ignore"):  # of trial models, which the user never sees
        y = filtered.record[0] if refused is None else np.where(refused, np.nan, filtered.record[0])
        cleaned, outliers, jumps = _without_outliers(filtered, y, tests.outliers.high)
        stretch, first = _worst_stretch(cleaned)
        cause = _cause(repairs(stretch), stretch.model, first, jumps, tests.outliers.high)
    if outliers:
        advice = "Filter with robust=kf.Gate(), or set" if refused is None else "Set"
        listed = ", ".join(map(str, sorted(outliers)[:5])) + ", ..." * (len(outliers) > 5)
        cause += (
            f" The record has {count(len(outliers), 'outlier')} (step {listed}), of up to "
            f"{max(outliers.values()):.0f} standard deviations. {advice} bad readings to NaN."
        )
    chance = f"a right one fails {100 * tests.false_alarm:.3g}% of the time. More data would tell."
    return cause.strip() or f"No change to the model stands out, and {chance}"


def _spikes(normalized: AnyArray, limit: float) -> list[tuple[int, int]]:
    """The steps and channels of innovations far outside the others' spread, and out of the blue.

    The spread is measured, so they stand out under a wrong model too. A rebound does not count.
    """
    size, steps = np.abs(normalized), np.arange(len(normalized))[:, None]
    # Where most innovations are zero, as from a coarse sensor, the median says nothing.
    size = size / np.fmax(np.ma.median(np.ma.masked_invalid(size), 0).data / _NORMAL_MEDIAN, 0.05)
    latest = np.maximum.accumulate(np.where(np.isnan(size), 0, steps))
    size = np.nan_to_num(size)
    before = np.append(0, np.take_along_axis(size, latest, 0).max(1)[:-1])
    found = np.flatnonzero(size.max(1) > np.maximum(1.2 * limit, 2 * before))
    return [(int(k), int(size[k].argmax())) for k in found]


def _without_outliers(
    filtered: Filtered, y: np.ndarray, limit: float
) -> tuple[Filtered, dict, set]:
    """The filter's result without outliers; their sizes by step; and the steps of jumps.

    Without an outlier the filter carries on as before. After a jump it is surprised again.
    """

    def without(steps: Iterable[int]) -> Filtered:
        dropped = np.isin(np.arange(len(y)), list(steps))[:, None]
        return jax.device_get(refilter(filtered, np.where(dropped, np.nan, y)))

    outliers: dict[int, float] = {}
    jumps, result = set(), without([])
    for _ in range(_BURST):  # one outlier hides the next
        nu, e = innovations_of(result), np.asarray(result.innovation)
        if not (spikes := [spike for spike in _spikes(nu, limit) if spike[0] not in jumps]):
            break
        read = [np.flatnonzero(~np.isnan(channel)) for channel in e.T]
        runs = {(k, i): read[i][read[i].searchsorted(k) :][: _BURST + 1] for k, i in spikes}
        bursts = [int(k) for run in runs.values() for k in run[:_BURST]]
        after = without([*outliers, *bursts]).innovation
        for (k, i), run in runs.items():
            if after[run[-1], i] / e[k, i] > 0.5:
                jumps.add(k)
            else:
                outliers[k] = float(abs(nu[k, i]))
        result = without(outliers)
    return result, outliers, jumps


def _worst_stretch(filtered: Any) -> tuple[Any, int]:
    """Of a long record, the part around the clearest change in the NIS, and its first step."""
    (y, u, start), (steps, n, m) = filtered.record, filtered.gain.shape
    if steps <= 2 * (length := max(_MOST // (n + m), 1000)):
        return filtered, 0
    squares = filtered.normalized_innovation.astype(float) ** 2
    change = abs(np.nansum(squares - np.nanmean(squares), axis=1).cumsum()).argmax()
    first = int(np.clip(change - length // 2, 0, steps - length))
    first *= np.isfinite(filtered.pred_cov[first]).all()
    start = Gaussian(filtered.pred_mean[first], filtered.pred_cov[first]) if first else start
    part = slice(first, first + length)
    record = y[part], u if u is None else u[part], start
    shorter = dataclasses.replace(filtered, model=filtered.model.at(part), record=record)
    return jax.device_get(refilter(shorter, y[part])), first


def _cause(ranked: list[Repair], model: StateModel, first: int, jumps: set, limit: float) -> str:
    best = ranked[0]
    left = [k for k, _ in _spikes(best.residual, limit) if k and k + first in jumps]
    rest = best.residual.copy()
    for k in left[:1]:
        rest[k : k + len(rest) // 10] = np.nan  # while the filter catches up
    if not _is_white(examine(rest, _STRICT)):
        return (
            "The dynamics look wrong: the innovations stay correlated however Q and R are scaled. "
            "Look for a missing state, coloured noise or a fault."
        )
    if left:
        return f"The data jump at step {first + left[0]} and do not come back: look for a fault."
    if best.onset:
        return f"An offset sets in near step {first + best.onset}: look for a fault."
    logs = np.split(best.logs, [model.Q.shape[-1]])
    for name, scaled, zero in zip("QR", logs, zero_variances(model), strict=True):
        if np.any(scaled[zero] > np.log(1e6)):
            return f"{name} looks too small: it has a variance of zero where the data show noise."
    text = " ".join(filter(None, map(_rescaling, "QR", logs, (model.Q, model.R))))
    if best.kind in _CAUSES:
        cause = _CAUSES[best.kind].format(f"{1 + best.size:.3g}")
        if best.kind == "B" and best.size < -1:
            cause = cause.replace("act -", "act with the opposite sign, and ")
        text = cause + " Q and R may need tuning too." * bool(text)
    for rival in ranked[1:]:
        # The same cause with something added is no rival.
        named = {*rival.kind.split(), *("QR" if rival.kind in _CAUSES and rival.logs.any() else "")}
        if rival.bic > best.bic - TIE and text and not named & {*best.kind.split(), "none"}:
            return f"{text} An error in {rival.kind.split()[0]} would fit almost as well."
    return text


def _rescaling(name: str, logs: np.ndarray, cov: AnyArray) -> str:
    """What the logarithms of the factors on a covariance's diagonal say, if anything."""
    used = np.flatnonzero(np.atleast_2d(deviations(cov)).any(0))
    entries = {f" in {name}[{i}, {i}]": logs[i] for i in sorted(used, key=lambda i: -abs(logs[i]))}
    least = np.log(1.5)
    if entries and np.ptp(logs[used]) < least:
        entries, least = {"": logs[used].mean()}, np.log(1.05)
    return " ".join(
        f"{name} looks too {'small' if log > 0 else 'large'}{where}, by a factor of about "
        f"{float(f'{np.exp(abs(log)):.2g}'):g}{' or more' * int(log < -np.log(300))}."
        for where, log in list(entries.items())[:3]
        if abs(log) > least
    )


def _is_white(tests: InnovationTests) -> bool:
    return bool(tests.whiteness.passed.all() and tests.drift.passed.all())


def _symptoms(normalized: np.ndarray, tests: Any) -> str:
    """What the innovations suggest on their own, when there is no model to repair."""
    # An outlier comes out of the blue. A wrong start shows at once, or else builds up.
    steps = [str(k) for k, _ in _spikes(normalized, tests.outliers.high) if k]
    later = examine(normalized[len(normalized) // 4 :], _STRICT)
    if not steps and not tests.outliers.passed and later.passed:
        return "The start looks wrong: widen P0, or give the Wiener filter a mismatch."
    sentences = [f"The record has an outlier (step {', '.join(steps[:5])})."] if steps else []
    variance = tests.variance if tests.nis.passed else tests.nis
    if not variance.passed.all():
        large = np.any(variance.value > variance.high)
        size, way = ("larger", "small") if large else ("smaller", "large")
        sentences.append(f"The innovations are {size} than expected: Q or R looks too {way}.")
    if not _is_white(tests):
        sentences.append("The innovations are not white: check Q against R, and the dynamics.")
    if not tests.bias.passed.all():
        sentences.append("The innovations are biased: look for a missing offset or a fault.")
    return " ".join(sentences) or "The record has an outlier."
