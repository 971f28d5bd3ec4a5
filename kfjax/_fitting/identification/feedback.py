"""Telling a plant's feedthrough from a controller's reply, and a loop that hides its plant.

Both tie `u[k]` to `y[k]`, and with enough lags both explain a log equally well:

    p(y, u | past) = p(u | past) p(y | u, past) = p(y | past) p(u | y, past)

But the true way round, one factor is the plant and the other is whatever made the input. The wrong
way round each is a blend of the two, which needs the lags of both, so BIC tells them apart. Two
more signs settle a close case. Rare jumps, as of a setpoint, stand out less in a blend. And later
inputs tell of the noise in y only in a loop (Sims's test), where plants seldom have a feedthrough.
"""

import itertools

import numpy as np

from kfjax._fitting.identification.logs import Segment
from kfjax._fitting.identification.subspace import Layout, lagged_products, regress

_LAGS, _LEADS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24), 2
_MOST_REGRESSORS = 150
# Each channel gets white noise of this variance, so that an exact law has a finite score.
_DITHER = 1e-9
# A law that leaves less than this share of the variance is exact: no noise goes round a loop.
_EXACT = 1e-6
# In BIC: the least difference that counts, what a loop counts for, and the most that jumps do.
_EVIDENCE, _LOOP, _JUMPS = 2.0, 4.0, 12.0
# An input is a controller's if y leaves less than this share of what its own past leaves open.
_FREE = 0.25
# In BIC: what the rest of it must tell of y, to fix the loop's response to about a seventh.
_EXCITED = 40.0
# `E|e|² / E e²` is 0.64 for Gauss's law. Steps lie below this range, and binary signals above it.
_NOISE_LIKE = 0.45, 0.72


def replies_at_once(segments: list[Segment], layout: Layout, most_lags: int) -> bool:
    """Does `u[k]` reply to `y[k]`, and not `y[k]` to `u[k]`?"""
    width = layout.channels
    lengths = _lengths(width, most_lags)
    products = lagged_products(segments, span := _LEADS + lengths[-1])
    if (rows := products[width - 1, width - 1]) <= len(products):
        return False
    products += _DITHER * rows * np.eye(len(products))
    y, u, one = np.split(_LEADS * width + np.arange(width), [layout.outputs, width - 1])

    def shifted(columns: np.ndarray, first: int, last: int) -> np.ndarray:
        return (width * np.arange(first, last + 1)[:, None] + columns).ravel()

    def series(column: int) -> np.ndarray:
        return _column(segments, column, span)

    def best(targets: np.ndarray, *given: np.ndarray) -> tuple[float, np.ndarray]:
        """The BIC and the errors of the best regression on these, and on lags of y and of u."""
        found = []
        for a, b in itertools.product(lengths, repeat=2):
            columns = np.concatenate([one, *given, shifted(y, 1, a), shifted(u, 1, b)])
            weights, squares = regress(products, targets, columns)
            bic = rows * np.linalg.slogdet(squares)[1] + weights.size * np.log(rows)
            found.append((bic, columns, weights))
        bic, columns, weights = min(found, key=lambda each: each[0])
        explained = sum(np.outer(w, series(i)) for i, w in zip(columns, weights.T, strict=True))
        return bic, np.array([series(i) for i in targets]) - explained

    plant, source, delayed_plant, reply = best(y, u), best(u), best(y), best(u, y)
    if plant[1].var(axis=1).max() < _EXACT:
        return False
    is_loop = best(y, u, shifted(u, -_LEADS, -1))[0] < plant[0] - _EVIDENCE
    jumps = _peakedness(delayed_plant[1], reply[1]) - _peakedness(plant[1], source[1])
    simplicity = plant[0] + source[0] - delayed_plant[0] - reply[0]
    return simplicity + np.clip(jumps, -_JUMPS, _JUMPS) + _LOOP * is_loop > _EVIDENCE


def unexcited_input(
    segments: list[Segment], layout: Layout, most_lags: int, may_reply: bool
) -> tuple[int, bool] | None:
    """An input that only replies to y, within the step if it `may_reply`, and so shows no plant.

    Its past then tells no more of y than y's own does, and the sum of that, which a PI loop keeps.
    With it comes whether it rises with y in the same step, as a feedthrough would have it, and
    negative feedback around a positive gain would not.
    """
    (m, channels), lengths = layout[:2], _lengths(layout.channels, most_lags // 2)
    y, u = np.split(np.arange(channels - 1), [m])
    if not len(u) or not (span := lengths[-1]):
        return None
    width, one = channels + m + 1, channels - 1
    sums = (z[:, [*y, one]].cumsum(0) / len(z) ** 0.5 for z in segments)
    summed = [np.hstack([z, s - s.mean(0)]) for z, s in zip(segments, sums, strict=True)]
    products = lagged_products(summed, span)
    products += _DITHER * (rows := products[one, one]) * np.eye(len(products))

    def lags(of: np.ndarray, count: int = span) -> np.ndarray:
        return (width * np.arange(1, count + 1)[:, None] + of).ravel()

    def bic(targets: np.ndarray, *on: np.ndarray) -> float:
        weights, squares = regress(products, targets, np.r_[one, *on])
        return rows * np.linalg.slogdet(squares)[1] + weights.size * np.log(rows)

    def memory(of: np.ndarray) -> float:
        return bic(of) - min(bic(of, lags(of, k)) for k in lengths)

    for j in u[:, None]:
        weights, own = regress(products, j, on := np.r_[one, lags(u)])
        reply, rest = regress(products, j, np.r_[y[: m * may_reply], on, lags(y)])
        if rest > _FREE * own or own < _EXACT * rows:
            continue
        # With a feedthrough y explains an open loop's u too, but that is seldom noise like y's.
        e = _column(summed, j[0], span) - weights[0] @ [_column(summed, i, span) for i in on]
        is_noise = _NOISE_LIKE[0] < abs(e).mean() ** 2 / e.var() < _NOISE_LIKE[1]
        if not is_noise or (memory(j) < _EVIDENCE and memory(y) > _EXCITED):
            continue
        others, kept = np.r_[y, u[u != j]], lags(np.arange(channels, width), 1)
        found = [[bic(y, kept, lags(others, a), lags(j, b)) for a in lengths] for b in lengths]
        if min(found[0]) - np.min(found) < _EXCITED:
            is_at_once = regress(products, j, np.r_[on, lags(y)])[1].item() > _FREE * own.item()
            return int(j[0] - m), is_at_once and max(reply[0, :m], key=abs) > 0
    return None


def _column(segments: list[Segment], column: int | np.integer, span: int) -> np.ndarray:
    """One of the series whose `lagged_products` were taken."""
    lag, channel = divmod(column, segments[0].shape[1])
    return np.concatenate([np.roll(z[:, channel], lag)[span:] for z in segments])


def _lengths(width: int, most_lags: int) -> list[int]:
    return [k for k in _LAGS if k <= min(most_lags, max(_MOST_REGRESSORS // width, 1))]


def _peakedness(*errors: np.ndarray) -> float:
    """What BIC gains if each row of errors may follow Laplace's law in place of Gauss's."""
    e = np.vstack(errors)
    ratios = np.pi * np.mean(e**2, axis=1) / (2 * np.e * np.mean(abs(e), axis=1) ** 2 + _DITHER)
    return e.shape[1] * np.log(np.maximum(ratios, 1)).sum()
