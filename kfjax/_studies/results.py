"""What Monte Carlo studies return."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, is_concrete
from kfjax._core.display import Printable, count, is_readable, table
from kfjax._core.host import labels, require_pandas, row_labels

_COLUMNS = "design", "mse", "low", "high", "claimed", "excess", "excess_low", "excess_high"


class Study(Printable):
    """Means over the runs of a Monte Carlo study, one for each step. The error is `e = x - x̂`.

    - `mse`, `bias`: of `e²` and of e, for each state.
    - `mse_band`: the interval, low and high, that holds the exact `mse` with probability
      `confidence`. It is NaN for a single run.
    - `variance`: what the filter claims for `mse`, the diagonal of its covariance P.
    - `nees`: of `e' P⁻¹ e`, near the number of states if the filter is consistent. Directions in
      which P is zero to round-off are left out, and it is NaN while a state is still unknown.
    - `nis`: of the squared normalised innovation, near the number of outputs. (A `Diagnosis`
      divides by that number, so its `nis` is near 1.)
    - `nees_band`, `nis_band`: the limits, low and high, between which a consistent filter stays
      with probability `confidence` at each step.
    """

    mse: Float[Array, "time state"]
    bias: Float[Array, "time state"]
    variance: Float[Array, "time state"]
    nees: Float[Array, " time"]
    nis: Float[Array, " time"]
    nees_band: Float[Array, "time 2"]
    nis_band: Float[Array, "time 2"]
    mse_band: Float[Array, "time state 2"]
    runs: int = eqx.field(static=True)
    confidence: float = eqx.field(static=True)

    def to_frame(self, index: Numbers = None, names: Sequence[str] | str | None = None) -> Any:
        """A pandas DataFrame with a row for each step, labelled by `index`.

        The columns are `x0_mse`, `x0_mse_low`, `x0_mse_high`, `x0_bias` and `x0_variance` for each
        state, or under its name in `names`. Then come `nees` and `nis`, each with its band.
        """
        study: Any = jax.device_get(self)

        def banded(name: str, values: np.ndarray, band: np.ndarray) -> dict[str, np.ndarray]:
            return {name: values, f"{name}_low": band[:, 0], f"{name}_high": band[:, 1]}

        columns: dict[str, np.ndarray] = {}
        for i, name in enumerate(labels(names, study.mse.shape[1], "x")):
            columns |= banded(f"{name}_mse", study.mse[:, i], study.mse_band[:, i])
            columns |= {f"{name}_bias": study.bias[:, i], f"{name}_variance": study.variance[:, i]}
        columns |= banded("nees", study.nees, study.nees_band)
        columns |= banded("nis", study.nis, study.nis_band)
        return require_pandas().DataFrame(columns, index=row_labels(index, len(study.mse)))

    def __repr__(self) -> str:
        if not isinstance(self.mse, jax.Array) or not is_concrete(self) or self.mse.ndim != 2:
            return super().__repr__()
        fields = self.mse, self.mse_band, self.variance, self.bias
        last = np.column_stack([np.asarray(field)[-1] for field in fields])
        states = [(f"  x[{i}]", *row) for i, row in enumerate(last)]
        tests = []
        for name, band in (("nees", self.nees_band), ("nis", self.nis_band)):
            values = np.asarray(getattr(self, name))
            if (known := np.isfinite(values)).any():
                values, (low, high) = values[known], np.asarray(band)[known].T
                inside = f"{np.mean((low <= values) & (values <= high)):.0%} of steps"
                tests.append((f"  {name.upper()}", values.mean(), low[-1], high[-1], inside))
        lines = [f"Study: {count(self.runs, 'run')} of {count(len(self.mse), 'step')}"]
        lines.append(table(states, ["  last step", "mse", "low", "high", "claimed", "bias"]))
        if tests:
            header = [f"  {100 * self.confidence:g}% band", "mean", "low", "high", "inside"]
            lines.append(table(tests, header))
        return "\n".join(lines)


class Interval(NamedTuple):
    """A mean over the runs, and its confidence interval."""

    mean: float
    low: float
    high: float


class Comparison(Printable):
    """Several filters on the same runs. It prints as a table, best first.

    `studies` holds each design's `Study`, by name. The table's columns are:

    - `mse`, `low`, `high`: the squared error, averaged over steps and states, and its interval.
    - `claimed`: the same average of the variance that the filter reports, where that is finite.
    - `excess`, `excess_low`, `excess_high`: its `difference` from the best design.
    """

    studies: dict[str, Study]
    _errors: dict[str, Float[Array, "3"]]
    _differences: dict[str, dict[str, Float[Array, "3"]]]

    def difference(self, a: str, b: str) -> Interval:
        """`(mean, low, high)` of a's squared error less b's, averaged over steps and states.

        The errors are paired run by run, so this is much sharper than their own intervals.
        """
        for name in (a, b):
            if name not in self.studies:
                raise ValueError(f"No design is named {name!r}: use one of {list(self.studies)}.")
        return Interval(*self._differences[a][b].tolist())

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame, with a row for each design."""
        return require_pandas().DataFrame(self._table(), columns=_COLUMNS).set_index("design")

    def _table(self) -> list[tuple]:
        errors = sorted((self._errors[name].tolist(), name) for name in self.studies)
        rows = []
        for error, name in errors:
            claimed = np.ma.masked_invalid(np.asarray(self.studies[name].variance)).mean()
            claimed = float(np.ma.filled(claimed, np.nan))
            rows.append((name, *error, claimed, *self.difference(name, errors[0][1])))
        return rows

    def __repr__(self) -> str:
        if not all(map(is_readable, self._errors.values())):
            return super().__repr__()
        study = next(iter(self.studies.values()))
        size = f"{count(study.runs, 'run')} of {count(len(study.mse), 'step')}"
        title = f"Comparison: {size}, with {100 * study.confidence:g}% intervals"
        return f"{title}\n{table(self._table(), _COLUMNS)}"
