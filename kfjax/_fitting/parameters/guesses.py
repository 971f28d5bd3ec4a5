"""First guesses at AR and MA coefficients: the same ones for concrete and for traced records."""

import numpy as np

from kfjax._core.arrays import numpy_for
from kfjax._fitting.optimiser.control_flow import Value

# A first guess keeps its poles and zeros this far inside the unit circle, where it can still move.
_MOST_RADIUS = 0.98
_SQUARINGS = 10


def guesses(p: int, q: int, y: Value | None, pole: Value) -> list[Value]:
    """Two or four starts for the free numbers of p AR and then q MA coefficients.

    Two are fitted to the records y if they allow it, and else have just the `pole`, or minus it.
    The others have a pole and a zero that nearly cancel, at each end of the spectrum: from
    elsewhere a search does not find such a peak.
    """
    xp = numpy_for(y, pole)
    single = xp.arcsin(pole) * np.eye(1, p + q)[0] * (p > 0)

    def start(ar: Value, ma: Value) -> Value:
        return xp.concatenate([free_numbers(ar), free_numbers(-ma)])

    rows = [single, single]
    if y is not None:
        fitted, is_usable = start(*_hannan_rissanen(p, q, y)), _is_dense(y)
        second = xp.where(pole > 0.5, single, fitted)  # gaps blur the fit, and the pole's sign
        rows = [xp.where(is_usable, fitted, single), xp.where(is_usable, second, -single)]
    if p and q:
        ar, ma = _hannan_rissanen(p - 1, q - 1, y)
        for root in (0.9, -0.9):
            poles = xp.convolve(xp.append(1, -ar), np.array([1, -root]))
            zeros = xp.convolve(xp.append(1, ma), np.array([1, -0.9 * root]))
            rows.append(start(-poles[1:], zeros[1:]))
    return rows


def drawn_in(a: Value) -> Value:
    """AR coefficients, with the roots drawn in if any is too far out."""
    # The radius is the limit of |Aᵏ|^(1/k), which unlike the roots is at hand on every device.
    xp = numpy_for(a)
    power, radius = np.eye(len(a), 1) * a[None] + np.eye(len(a), k=-1), 1.0
    for k in range(_SQUARINGS):
        size = abs(power).max(initial=np.finfo(a.dtype).tiny)
        power, radius = (power / size) @ (power / size), radius * size ** (0.5**k)
    return a * (_MOST_RADIUS / xp.maximum(radius, _MOST_RADIUS)) ** np.arange(1, len(a) + 1)


def free_numbers(a: Value) -> Value:
    """The inverse of `coefficients`, for roots that are drawn in."""
    xp, a = numpy_for(a), drawn_in(a)
    for k in reversed(range(1, len(a))):  # Levinson's recursion, backward
        a = xp.concatenate([(a[:k] + a[k] * a[:k][::-1]) / (1 - a[k] ** 2), a[k:]])
    return xp.arcsin(a)


def _is_dense(y: Value) -> Value:
    """Do most readings follow another? With gaps between them all, a regression finds nothing."""
    xp = numpy_for(y)
    return 2 * xp.isfinite(xp.diff(y)).sum() > xp.isfinite(y).sum()


def _hannan_rissanen(p: int, q: int, y: Value | None) -> tuple[Value, Value]:
    """Regress y on its past and on the errors of a long autoregression. Zeros unless y is dense.

    Reference: Brockwell and Davis, "Introduction to Time Series and Forecasting", 2016.
    """
    if y is None or not p + q or not y.size:
        return np.zeros(p), np.zeros(q)
    xp, is_dense = numpy_for(y), _is_dense(y)
    measured = xp.maximum(xp.isfinite(y).sum(), 1)
    long = xp.maximum(xp.minimum(xp.log(measured) ** 2 // 1, measured // 8), p + q)
    longest = max(min(int(np.log(y.size) ** 2), y.size // 8), p + q) if q else 0
    # Records are laid end to end, with gaps between them that no lag reaches across.
    gaps = [(0, 0), (longest + p + q, 0)]
    y = xp.pad(y - xp.nansum(y) / measured, gaps, constant_values=np.nan).ravel()
    y, known = xp.where(xp.isfinite(y), y, 0), xp.isfinite(y)[:, None]  # a gap is the mean

    def lags(x: Value, count: int) -> Value:
        return x[np.arange(len(x))[:, None] - np.arange(1, count + 1)] * known

    X = lags(y, p)
    if q:
        past = lags(y, longest) * (np.arange(longest) < long)[None]
        X = xp.hstack([X, lags(y - past @ xp.linalg.lstsq(past, y)[0], q)])
    weights = xp.linalg.lstsq(X, y)[0] * is_dense
    return weights[:p], weights[p:]
