"""Is a filter's model right? Tests on its innovations, with a verdict."""

import textwrap
import weakref

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._core.arrays import Numbers
from kfjax._core.display import Printable, count, is_readable, table
from kfjax._core.placement import beside
from kfjax._diagnostics.innovation_tests import Check, examine, refusals
from kfjax._diagnostics.thresholds import checked_rate, on_device
from kfjax._diagnostics.verdict import explain
from kfjax._diagnostics.whiteness import checked_lags, innovations_of
from kfjax._engine import rounding
from kfjax._filters.results import Filtered

_TESTS = {
    "nis": ("NIS", "too low", "too high"),
    "variance": ("variance", "too low", "too high"),
    "whiteness": ("whiteness", "", "correlated"),
    "drift": ("drift", "too little", "too much"),
    "bias": ("bias", "negative", "positive"),
    "outliers": ("outliers", "", "too large"),
    "refusals": ("refusals", "", "locked out"),
}

# With more channels than this, the table leaves out the tests that a channel passed.
_MOST_CHANNELS = 4

# The verdict of each living diagnosis, by its id. An attribute would change the pytree's structure.
_VERDICTS: dict[int, str] = {}


class Diagnosis(Printable):
    """The outcome of `diagnose`, which prints as a table with a verdict.

    - `ok`: True if the filter ran and every test passed. It is the diagnosis's truth value too.
    - `nis`: the mean square of the normalised innovations, which is near 1 for a right model.
      A Monte Carlo study's `nis` sums over the channels instead, and so is near their number.
    - `variance`, `bias`: their mean square and their mean, for each channel.
    - `whiteness`: the Ljung–Box statistic of each channel.
    - `drift`: the power in each channel's slowest variations, which is near 1 if it is white.
    - `outliers`: the largest normalised innovation, in absolute value.
    - `samples`: the number of innovations in each channel.
    - `false_alarm`, `filtered`: as given.
    - `refusals`: with a gate, the most that it refused of 20 consecutive readings of each channel.
      Half of them fail the test, as the other tests no longer see the whole record.

    Each test has a `value`, a band from `low` to `high`, and `passed`. The value is NaN where
    there was too little to test.
    """

    nis: Check
    variance: Check
    whiteness: Check
    drift: Check
    bias: Check
    outliers: Check
    samples: Int[Array, " output"]
    ok: Bool[Array, ""]
    false_alarm: Float[Array, ""]
    filtered: Filtered
    refusals: Check | None

    def __bool__(self) -> bool:
        return bool(self.ok)

    @property
    def verdict(self) -> str:
        """The outcome in words. After a failed test, its first use searches for the cause."""
        if id(self) not in _VERDICTS:
            _VERDICTS[id(self)] = self._find_verdict()
            weakref.finalize(self, _VERDICTS.pop, id(self), None)
        return _VERDICTS[id(self)]

    def _find_verdict(self) -> str:
        if not is_readable(self.ok) or np.ndim(self.ok):
            raise ValueError(
                "A verdict is for one record, outside jit and vmap. Pick one from a batch with "
                "jax.tree.map(lambda leaf: leaf[i], batch)."
            )
        if not 0 < float(self.false_alarm) < 1:
            return "Nothing was tested: false_alarm must lie between 0 and 1."
        if not getattr(self.filtered, "ok", True):
            model = getattr(self.filtered, "model", None)
            if model is not None and (complaint := rounding.complaint(model, self.filtered)):
                return f"{complaint} Until then, the tests say little about the model."
            return "The filter itself failed. Call it outside jit and vmap to learn why."
        return explain(jax.device_get(self))

    def _title(self) -> str:
        if not is_readable(self.ok) or self.ok.dtype != bool:
            return "Diagnosis"
        ok = np.asarray(self.ok)
        if ok.ndim:
            return f"Diagnosis: {ok.sum():,} of {count(ok.size, 'record')} passed"
        size = count(int(np.asarray(self.samples).sum()), "innovation")
        rate = f"{100 * float(self.false_alarm):.3g}%"
        return f"Diagnosis: {'passed' if ok else 'FAILED'} ({size}, {rate} false alarms)"

    def __repr__(self) -> str:
        if not is_readable(self.ok) or self.ok.dtype != bool:
            return super().__repr__()
        tests = {name: jax.device_get(test) for name in _TESTS if (test := getattr(self, name))}
        batch, m = self.ok.shape, self.samples.shape[-1]
        if m == 1:
            del tests["variance"]
        if batch:
            passed = (test.passed.reshape(self.ok.size, -1).all(1) for test in tests.values())
            rows = [(_TESTS[k][0], int(np.sum(~p))) for k, p in zip(tests, passed, strict=True)]
            return f"{self._title()}\n{textwrap.indent(table(rows, ('test', 'failed')), '  ')}"
        lines = [row for name, test in tests.items() for row in _lines(test, *_TESTS[name])]
        text = table(lines, ("test", "channel", "value", "from", "to", "result"))
        return f"{self._title()}\n{textwrap.indent(text, '  ')}\n{textwrap.fill(self.verdict, 88)}"


def _lines(test: Check, name: str, below: str, above: str) -> list[tuple]:
    """A test's rows of the table."""
    lines: list[tuple] = []
    value, low, high = np.atleast_1d(test.value, test.low, test.high)
    for i in range(len(value)):
        channel = f"y{i}" if test.value.ndim else "all"
        result = below if value[i] < low[i] else above if value[i] > high[i] else "ok"
        if np.isnan(value[i]):
            lines.append((name, channel, None, None, None, "too few data"))
        elif result != "ok" or len(value) <= _MOST_CHANNELS:
            numbers = (float(f"{x[i]:.3g}") for x in (value, low, high))
            lines.append((name, channel, *numbers, result))
    if len(lines) < len(value):
        lines.append((name, "others" if lines else "all", None, None, None, "ok"))
    return lines


@beside("filtered")
def diagnose(
    filtered: Filtered, *, false_alarm: Numbers = 0.05, lags: int | None = None
) -> Diagnosis:
    """Test whether a filter is consistent and its innovations white. Print the result.

    With a right model the normalised innovations ν are independent and standard normal. This
    tests their mean square (NIS) against its chi-square band, each channel's variance, whiteness,
    drift and mean, and the largest value. It skips gaps, and steps that a diffuse start uses up.
    Readings that a gate refused have a test of their own, which fails if a channel is locked out.

    - `filtered`: the result of `filter`, or any other with a `normalized_innovation`.
    - `false_alarm`: the chance that a right model fails any of the tests, on the whole record.
      For `Gate`, and by default for the detectors, it is a chance at each step.
    - `lags`: for the whiteness test. The default is a tenth of a channel's measurements, up to 20.

    The tests work under `jit` and `vmap`. The verdict is found when it is first printed or read.
    """
    normalized = innovations_of(filtered)
    lags = None if lags is None else checked_lags(lags, len(normalized))
    rate = checked_rate(false_alarm, normalized.dtype)
    tests: dict = examine(normalized, rate, lags)._asdict() | {"refusals": None}
    ran = getattr(filtered, "ok", True)
    ok = tests.pop("passed") & (np.asarray(ran) if is_readable(ran) else ran)
    if (outlier := getattr(filtered, "outlier", None)) is not None:
        tests["refusals"] = refusals(normalized, outlier)
        ok = ok & tests["refusals"].passed.all()
    fields: dict = on_device(tests | {"ok": ok, "false_alarm": rate}, normalized.dtype)
    return Diagnosis(**fields, filtered=filtered)
