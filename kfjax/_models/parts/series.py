"""The parts of a time series: a trend, a season, ARMA and ARIMA processes, and a regression."""

from collections.abc import Mapping, Sequence
from types import EllipsisType

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    as_array,
    float_dtype,
    is_concrete,
    numpy_for,
    require_finite,
    shape_error,
)
from kfjax._linalg.blocks import block_diagonal
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.parts.structural import Part, Structural, with_parts

# A filter's work grows with the cube of the states: beyond this, each step takes many seconds.
_MOST_STATES = 4096
_LONG_SEASON = " Give a long season a few harmonics, as in seasonal(period, harmonics=5)."


def trend(
    *, level: Numbers = 1.0, slope: Numbers = 0.01, noise: Numbers = 1.0, name: str = "trend"
) -> Structural:
    """A level that moves by a slope, both of which wander. Nothing is known of their start.

        level[k+1] = level[k] + slope[k] + w1,    slope[k+1] = slope[k] + w2,    y = level + v

    `level`, `slope` and `noise` are the variances of w1, w2 and v. `fit` finds them in any units,
    but keeps one that is 0: `level=0` is a smooth trend, and `slope=0` a steady drift.
    `slope=None` leaves the slope out.
    """
    given = {"level": level} | ({} if slope is None else {"slope": slope})
    Q, n = [variances(*item) for item in given.items()], len(given)
    unknown = tuple((key, (i,)) for i, key in enumerate(given) if is_unknown(Q[i]))
    fields = {"A": np.triu(np.ones((n, n))), "C": np.eye(1, n), "Q": numpy_for(Q).stack(Q)}
    part = Part(name, n, n, unknown, False, frequencies=(0.0,))
    return built(part, fields, noise, float_dtype(level, slope, noise), diffuse=True)


def seasonal(
    period: Numbers,
    harmonics: int | Sequence[int] | None = None,
    *,
    variance: Numbers = 0.01,
    noise: Numbers = 1.0,
    name: str = "seasonal",
) -> Structural:
    """A pattern that repeats every `period` steps, which need not be whole, and has no mean.

    Harmonic j is a pair of states that turns by `2π j / period` each step, and y is the sum of
    the first of each pair. At exactly half the period it is one state that changes sign.

    - `harmonics`: how many, or a list of their numbers. The default is all, up to `period / 2`,
      which can make any pattern. For a long period a few are much faster, and often predict better.
    - `variance`: of the noise on each state, by which the pattern changes. 0 keeps it fixed.
    - `noise`: the variance of white noise on y. `fit` finds both, but keeps one that is 0.
    """
    dtype, period = float_dtype(period, variance, noise), _scalar("period", period)
    numbers, xp = _harmonics(period, harmonics), numpy_for(period)
    blocks = []
    for j in numbers:
        cos, sin = xp.cos(2 * np.pi * j / period), xp.sin(2 * np.pi * j / period)
        alternates = is_concrete(period) and 2 * j == period
        blocks.append(-np.eye(1) if alternates else xp.array([[cos, sin], [-sin, cos]]))
    n, Q = sum(map(len, blocks)), variances("variance", variance)
    C = np.hstack([np.eye(1, len(each)) for each in blocks])
    A = (block_diag if xp is np else block_diagonal)(*blocks)
    unknown = (("variance", tuple(range(n))),) if is_unknown(Q) else ()
    frequencies = tuple(j / float(period) for j in numbers) if is_concrete(period) else ()
    part = Part(name, n, n, unknown, False, frequencies)
    return built(part, {"A": A, "C": C, "Q": Q}, noise, dtype, diffuse=True)


def arma(
    ar: Numbers = 1,
    ma: Numbers = 0,
    *,
    variance: Numbers = 1.0,
    mean: Numbers = 0.0,
    noise: Numbers = 0.0,
    name: str = "arma",
) -> Structural:
    """A stationary ARMA process: `arma(2, 1)` for the orders, `arma([0.5, 0.2], [0.3])` for values.

        s[k] = ar[0] s[k-1] + ... + w[k] + ma[0] w[k-1] + ...,    y = s + mean + v

    `variance` and `noise` are those of w and v. `fit` finds each that is not 0, and coefficients
    that are stationary and invertible. It finds the mean too, unless that is None or another part
    of the sum holds a level.

    `arma({1: 0.5, 12: 0.2})` gives coefficients by lag. The other lags are 0, and stay so in a fit.
    """
    return arima((ar, 0, ma), variance=variance, mean=mean, noise=noise, name=name)


def arima(
    order: Sequence[Numbers],
    seasonal: Sequence[Numbers] | None = None,
    *,
    variance: Numbers = 1.0,
    mean: Numbers = 0.0,
    drift: Numbers = False,
    noise: Numbers = 0.0,
    name: str = "arima",
) -> Structural:
    """A series whose differences are ARMA: `arima((p, d, q), seasonal=(P, D, Q, period))`.

        φ(L) Φ(Lˢ) ((1 - L)ᵈ (1 - Lˢ)ᴰ z - drift) = θ(L) Θ(Lˢ) w,    y = z + mean + v

    L is the lag, and s the period. Each of p, q, P and Q is an order, a list of coefficients or a
    dict of them by lag, as in `arma`, whose other arguments these are. Seasonal lags count periods.
    `drift` is the mean of the differences: its value, or True for `fit` to find it from zero.

    The states are those of the ARMA process, then the last `d + D period` values of `z + drift`, of
    which nothing is known at the start.

    Reference: Durbin and Koopman, "Time Series Analysis by State Space Methods", 2012.
    """
    ar, d, ma = _orders("order", order, "p, d, q")
    seasonal = (0, 0, 0, 0) if seasonal is None else seasonal
    sar, D, sma, period = _orders("seasonal", seasonal, "P, D, Q, period")
    given = [list(p.values()) if isinstance(p, Mapping) else p for p in (ar, ma, sar, sma)]
    dtype, Q = float_dtype(*given, variance, mean, drift, noise), variances("variance", variance)
    labels = "ar", "ma", "seasonal ar", "seasonal ma"
    (ar, ma, sar, sma), lags = zip(*map(_coefficients, labels, (ar, ma, sar, sma)), strict=True)
    if isinstance(drift, bool | np.bool_):
        drift = 0.0 if drift else None
    if drift is not None and not d + D:
        raise ValueError("drift is the mean of the differences, and there are none: use mean.")
    if not len(sar) + D + len(sma):
        period = 1
    elif checks.whole_number("period", period) < 2:
        raise ValueError(f"period must be at least 2 steps, not {period}.")
    longest = max(len(ar) + len(sar) * period, len(ma) + len(sma) * period + 1)
    require_few_states(longest + d + D * period, "This ARIMA process", _LONG_SEASON)
    for label, a in (("ar", ar), ("seasonal ar", sar)):
        if is_concrete(a) and (radius := np.abs(np.roots(np.r_[1, -a])).max(initial=0)) >= 1:
            raise ValueError(
                f"{label} must be stationary, but has a pole of size {radius:.6g}. "
                "For a series that wanders, add a trend, or take differences with arima."
            )
    a, b, sums = -lag_product(-ar, -sar, period), lag_product(ma, sma, period), np.zeros(0)
    for lag in [1] * d + [period] * D:
        sums = -lag_product(-sums, -np.ones(1), lag)
    n, k, xp = max(len(a), len(b) + 1), len(sums), numpy_for(a, b)
    C = np.r_[np.eye(1, n)[0], sums][None]  # z is the ARMA process plus a sum of its own past
    A = np.zeros((n + k, n + k), a.dtype)
    A[:n, :n], A[n:, n:], A[n : n + 1] = np.eye(n, k=1), np.eye(k, k=-1), C
    fields = {
        "A": xp.hstack([A[:, :1] + xp.pad(a, (0, n + k - len(a)))[:, None], A[:, 1:]]),
        "G": xp.pad(xp.pad(b, (1, 0), constant_values=1), (0, n + k - 1 - len(b))),
        "C": C,
        "Q": Q,
    } | ({} if mean is None else {"y_offset": _scalar("mean", mean)})
    if drift is not None:
        fields["x_offset"] = _scalar("drift", drift) * np.eye(1, n + k, n)[0]
    unknown = (("variance", (0,)),) if is_unknown(Q) else ()
    frequencies = tuple(j / period for j in range(period // 2 + 1 if D else min(d, 1)))
    part = Part(name, n + k, 1, unknown, False, frequencies, len(ar), len(ma), mean is not None)
    part = part._replace(differences=d, seasonal=(len(sar), D, len(sma), period))
    part = part._replace(drift=drift is not None, lags=lags)
    return built(part, fields, noise, dtype, P0="stationary", diffuse=np.arange(n + k) >= n)


def lag_product(a: Numbers, b: Numbers, period: int) -> Numbers:
    """The coefficients, past the leading 1, of `(1 + a[0] L + ...) (1 + b[0] L^period + ...)`."""
    xp = numpy_for(a, b)
    first, size = xp.pad(a, (1, 0), constant_values=1), len(b) * period
    product = xp.pad(first, (0, size))
    for k, lag in enumerate(range(period, size + 1, period)):
        product = product + b[k] * xp.pad(first, (lag, size - lag))
    return product[1:]


def regression(
    X: Numbers, *, variance: Numbers = 0.0, noise: Numbers = 1.0, name: str = "regression"
) -> Structural:
    """`y = X[k] b + v`, with a row of X for each step. The states are the unknown coefficients b.

    - `variance`: of each step's change in b, one number or one for each column. 0 keeps a
      coefficient constant, and `fit` finds the others.
    - `noise`: the variance of v, which `fit` finds unless it is 0, as it is for ARMA errors.

    To forecast, `model.with_regressors(X)` is the model over the steps to come.
    """
    dtype, X = float_dtype(X, variance, noise), as_array("X", X)
    X = checks.series("X", X, "T", X.shape[1] if X.ndim > 1 else 1)
    require_finite("X", X)
    require_few_states(X.shape[1], f"An X of shape {X.shape}", " Time runs along its first axis.")
    n, Q = X.shape[1], variances("variance", variance, X.shape[1])
    level = is_concrete(X) and len(X) > 1 and ((np.ptp(X, axis=0) == 0) & (X[0] != 0)).any()
    unknown = tuple((f"variance_{i}", (i,)) for i in range(n) if is_unknown(Q, i))
    part = Part(name, n, n, unknown, False, (0.0,) if level else (), regression=True)
    return built(part, {"A": np.eye(n), "C": X[:, None, :], "Q": Q}, noise, dtype, diffuse=True)


def built(
    part: Part, fields: dict[str, Numbers], noise: Numbers, dtype: np.dtype, **start: Numbers
) -> Structural:
    """A model of one part, with white noise on each output."""
    if not isinstance(part.name, str) or not part.name:
        raise ValueError(f"name must be a word, not {part.name!r}.")
    R = variances("noise", noise, fields["C"].shape[-2])
    arrays = {name: numpy_for(M).asarray(M, dtype) for name, M in (fields | {"R": R}).items()}
    return with_parts(Model(**arrays, **start), part._replace(noisy=is_unknown(R)))


def require_few_states(states: int, what: str, hint: str = "") -> None:
    """Raise before a part that no filter could run is built."""
    if states > _MOST_STATES:
        raise ValueError(
            f"{what} needs {states:,} states, and the limit is {_MOST_STATES:,}.{hint}"
        )


def variances(name: str, value: Numbers, size: int | None = None) -> Float[AnyArray, "*size"]:
    """One variance or, given a size, that many."""
    array = _scalar(name, value) if size is None else as_array(name, value)
    if array.shape not in ((), (size,)):
        raise shape_error(name, array.shape, f"one variance, or shape ({size},),")
    if is_concrete(array) and not all(0 <= x < np.inf for x in np.asarray(array).flat):
        raise ValueError(f"{name} is a variance, so it must be finite and at least 0, not {value}.")
    return array if size is None else numpy_for(array).broadcast_to(array, (size,))


def is_unknown(variance: AnyArray, index: int | EllipsisType = ...) -> bool:
    """Is this variance for `fit` to find? A concrete zero is not."""
    return not is_concrete(variance) or bool(np.asarray(variance)[index].any())


def _scalar(name: str, value: Numbers) -> Float[AnyArray, ""]:
    array = as_array(name, value)
    if array.ndim:
        raise shape_error(name, array.shape, "a scalar")
    return np.asarray(array, float) if is_concrete(array) else array


def _orders(name: str, given: object, letters: str) -> list[Numbers]:
    """The entries of an ARIMA order, of which the second counts differences."""
    if not isinstance(given, Sequence | np.ndarray) or len(given) != len(letters.split()):
        raise ValueError(f"{name} must be ({letters}), not {given!r}.")
    if not isinstance(given[1], int | np.integer) or given[1] < 0:
        raise ValueError(f"{name} must have a whole number of differences, not {given[1]!r}.")
    return [int(entry) if isinstance(entry, np.integer) else entry for entry in given]


def _coefficients(name: str, value: Numbers) -> tuple[Float[AnyArray, " order"], tuple[int, ...]]:
    """The coefficients of all lags, which an order leaves zero, and the lags if only some count."""
    if isinstance(value, int | np.integer):
        if value < 0:
            raise ValueError(
                f"{name} must be an order of at least 0, or coefficients, not {value}."
            )
        require_few_states(int(value), f"{name} of order {value:,}")
        return np.zeros(int(value)), ()
    lags: tuple[int, ...] = ()
    if isinstance(value, Mapping):
        lags = tuple(sorted(checks.whole_number(f"Each lag of {name}", lag) for lag in value))
        require_few_states(max(lags, default=0), f"The last lag of {name}")
        value = [value[lag] for lag in lags]
    array = as_array(name, value)
    if array.ndim > 1:
        raise shape_error(name, array.shape, "an order, or a list of coefficients,")
    require_finite(name, array)
    array = (np.asarray(array, float) if is_concrete(array) else array).reshape(-1)
    return at_lags(array, lags), lags if max(lags, default=0) > len(lags) else ()


def at_lags(values: Float[AnyArray, " lag"], lags: tuple[int, ...]) -> Numbers:
    """The coefficients of all lags, from those of the chosen ones, if any were chosen."""
    if not lags:
        return values
    places = np.zeros(lags[-1], int)
    places[np.array(lags) - 1] = np.arange(1, len(lags) + 1)
    return numpy_for(values).pad(values, (1, 0))[places]


def _harmonics(period: Numbers, harmonics: Numbers) -> Sequence[int]:
    if not is_concrete(period) and harmonics is None:
        raise ValueError("A traced period cannot set the number of states: give harmonics.")
    if is_concrete(period) and not 2 <= period < np.inf:
        raise ValueError(f"period must be finite and at least 2 steps, not {period}.")
    harmonics = int(period // 2) if harmonics is None else harmonics
    if np.ndim(harmonics):
        numbers: Sequence[int] = sorted(
            {checks.whole_number("Each harmonic", j) for j in harmonics}
        )
    else:
        numbers = range(1, min(checks.whole_number("harmonics", harmonics), 2**60) + 1)
    if not numbers or (is_concrete(period) and 2 * numbers[-1] > period):
        raise ValueError(
            f"harmonics must lie between 1 and half the period, {period / 2}, not {harmonics}: "
            "a faster one looks like a slower one when it is sampled."
        )
    require_few_states(2 * len(numbers), f"A season of {len(numbers):,} harmonics", _LONG_SEASON)
    return numbers
