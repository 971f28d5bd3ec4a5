"""Small changes to a model, ranked by how much better each would have explained the record.

Noise levels are tried by calling `filter` again, which has been compiled. Errors that move only
the means are a regression on their signatures in the innovations: the generalised likelihood
ratio of Willsky, "Detection of abrupt changes in dynamic systems", MIT LIDS-P-1351, 1984.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax._core.host import deviations
from kfjax._diagnostics.decorrelation import whiteners
from kfjax._diagnostics.whiteness import innovations_of
from kfjax._filters import kalman
from kfjax._filters.results import Filtered
from kfjax._models.base import StateModel
from kfjax._models.model import Model

TIE = 2.0  # log-likelihoods closer than this count as equal
_SEED = 1e-14  # a variance of zero is scaled up from this share of the innovations' mean square
_MOST_NOISES = 6  # with more, the variances are not all scaled one by one
_MOST_STATES = 8  # with more, no other A is tried


class Repair(NamedTuple):
    """The best change of one kind: "none", "Q", "R", "Q R", "fading" or a field's name."""

    kind: str
    bic: float  # the log-likelihood, less Schwarz's price for each parameter
    logs: np.ndarray  # of the factors on the variances in Q, then in R
    residual: np.ndarray  # the normalised innovations that are left
    onset: int = 0
    size: float = 0.0  # of the change, if it is one number


def zero_variances(model: StateModel) -> list[np.ndarray]:
    """The variances in Q and in R that are zero by mistake, perhaps: in Q, only if all are."""
    Q, R = (np.atleast_2d(deviations(cov)).max(0) == 0 for cov in (model.Q, model.R))
    return [Q & Q.all(), R]


def refilter(filtered: Any, y: np.ndarray, logs: np.ndarray | None = None) -> Filtered:
    """The same filter on other measurements, with its variances scaled by `exp(logs)`.

    It needs no gate: that is the same filter with NaN for the readings that were refused.
    """
    options = {k: v for k, v in (filtered._options or {}).items() if k != "robust"}
    model, (_, u, start) = filtered.model, filtered.record
    if logs is not None:
        seed = _SEED * np.nanmean(filtered.innovation**2)
        q, r = np.split(np.exp(logs / 2), [model.Q.shape[-1]])
        Q, R = (np.diag(seed * zero) for zero in zero_variances(model))
        fields = {"Q": (model.Q + Q) * np.outer(q, q), "R": (model.R + R) * np.outer(r, r)}
        if getattr(model, "N", None) is not None:
            fields["N"] = model.N * np.outer(q, r)
        model = model._with(**{name: M.astype(y.dtype) for name, M in fields.items()})
    return kalman.filter(model, y, u, **options | {"start": start})


def repairs(filtered: Any) -> list[Repair]:
    """The best change of each kind, the most credible first."""
    y, noises = filtered.record[0], filtered.model.Q.shape[-1]
    price, each = np.log(np.isfinite(y).sum()) / 2, np.eye(noises + y.shape[1])
    q, r, zero = each[:noises].sum(0), each[noises:].sum(0), 0 * each[0]

    @functools.cache
    def trial(logs: tuple) -> tuple[float, np.ndarray]:
        try:
            result = refilter(filtered, y, np.array(logs))
        except ValueError:
            return -np.inf, filtered.normalized_innovation
        return float(result.log_likelihood), np.asarray(result.normalized_innovation)

    def rescaled(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The likelihood and the logs once Q and R share the factor that makes the NIS one."""
        likelihood, nu = trial(tuple(logs))
        nis = float(np.nanmean(nu**2))
        return likelihood + np.isfinite(nu).sum() * (nis - 1 - np.log(nis)) / 2, logs + np.log(nis)

    def search(kind: str, logs: np.ndarray, steps: list[np.ndarray], cost: float) -> Repair:
        for step in steps:
            logs = _climb(lambda logs: trial(tuple(logs))[0], logs, step)
        likelihood = trial(tuple(logs))[0]
        result = refilter(filtered, y, logs) if likelihood > -np.inf else filtered
        return Repair(kind, likelihood - cost, logs, np.asarray(innovations_of(result)))

    # A variance of zero has a long plateau to cross.
    logs = max(np.outer(np.arange(0, 50, 4), np.concatenate(zero_variances(filtered.model))),
               key=lambda logs: rescaled(logs)[0])  # fmt: skip
    for step in (2 * q, q / 2):
        logs = _climb(lambda logs: rescaled(logs)[0], rescaled(logs)[1], step)
    none, both = search("none", zero, [], 0), search("Q R", rescaled(logs)[1], [], 2 * price)
    found = [none, both]
    found += [search(kind, both.logs * d, [d / 3], price) for kind, d in (("Q", q), ("R", r))]
    if y.shape[1] > 1:  # the sensors are taken from the worst, whatever their order
        misfit = abs(np.log(np.nanmean(none.residual**2, axis=0)))
        each[noises:] = each[noises + np.argsort(-misfit)]
        worst = each[noises]
        found.append(search("R", zero, [worst, worst / 3], price + np.log(y.shape[1])))
    if 2 < len(each) <= _MOST_NOISES:
        found.append(search("Q R", both.logs, [*each, *each / 3], len(each) * price))
    if "fading" in (options := filtered._options or {}):
        with contextlib.suppress(ValueError):
            result = refilter(dataclasses.replace(filtered, _options=options | {"fading": 1}), y)
            nu = np.asarray(innovations_of(result))
            found.append(Repair("fading", float(result.log_likelihood), zero, nu))
    if isinstance(filtered.model, Model):
        found += _regressions(filtered, none, price)
        found += _regressions(jax.device_get(refilter(filtered, y, both.logs)), both, price)
    return sorted(found, key=lambda repair: -repair.bic)


def _climb(height: Callable[[np.ndarray], float], x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Walk uphill by whole steps, then take the top of a parabola. A gradient would compile."""
    for way in (step, -step):
        while height(x + way) > height(x) + TIE / 100:
            x = x + way
    left, middle, right = height(x - step), height(x), height(x + step)
    shift = np.nan_to_num(np.divide(right - left, 4 * middle - 2 * (left + right))).clip(-1, 1)
    return max(x, x + shift * step, key=height)


def _regressions(filtered: Any, base: Repair, price: float) -> Iterator[Repair]:
    """Add to `base` each kind of error in the means: all of its entries, and the best one alone."""
    kinds, X, seen = _signatures(filtered, _onsets(base.residual))
    nu = base.residual[seen].astype(float)
    norms = np.sqrt(np.diagonal(gram := X.T @ X)).clip(1e-150)
    gram, score = gram / norms / norms[:, None], nu @ X / norms
    for kind, onset in dict.fromkeys(kinds):
        own = np.flatnonzero([each == (kind, onset) for each in kinds])
        for used in (own, own[abs(score[own]).argmax(keepdims=True)]):
            size = np.linalg.lstsq(gram[np.ix_(used, used)], score[used], 1e-10)[0] / norms[used]
            residual = np.full(seen.shape, np.nan)
            residual[seen] = nu - X @ np.bincount(used, size, len(kinds))
            before, after = nu @ nu, np.nansum(residual**2)
            # Where the noise levels are free, their common scale follows the smaller residual.
            gain = before - after if base.kind == "none" else len(nu) * np.log(before / after)
            cost = (len(used) + 2 * (onset > 0)) * price + np.log(len(own) / len(used)) + TIE / 2
            yield Repair(kind, base.bic + gain / 2 - cost, base.logs, residual, onset, size[0])


def _signatures(filtered: Any, onsets: set[int]) -> tuple[list, np.ndarray, np.ndarray]:
    """What a unit error in each entry of each field adds to the normalised innovations `seen`."""
    model, u, (steps, n, m) = filtered.model, filtered.record[1], filtered.gain.shape
    known = np.isfinite(filtered.innovation_cov).all((1, 2))  # once a diffuse start is resolved
    seen, time = np.isfinite(filtered.normalized_innovation) & known[:, None], np.arange(steps)
    whitener = whiteners(np.asarray(filtered.innovation_cov, float), seen) * seen[:, None]
    gain = model.A @ filtered.gain
    if model.N is not None:
        gain = gain + model.G @ model.N @ whitener.mT @ whitener

    # Each error adds to the state as step k begins, or for y_offset to the measurement.
    errors = {("x0", 0): (time == 0)[:, None, None] * np.eye(n)}
    for k in sorted({0} | onsets):
        errors["x_offset", k] = (time > max(k - 1, 0))[:, None, None] * np.eye(n)
        errors["y_offset", k] = (time >= k)[:, None, None] * np.eye(m)
    moves = {} if model.B is None else {"B": model.B @ u[..., None]}
    if n <= _MOST_STATES:
        moves["A"] = np.kron(np.eye(n), filtered.mean[:, None])
    errors |= {(kind, 0): np.concatenate([0 * M[:1], M[:-1]]) for kind, M in moves.items()}
    kinds = [key for key, M in errors.items() for _ in range(M.shape[-1])]
    pushes, signatures = (
        np.dstack([M if (kind == "y_offset") == on_y else np.zeros((steps, rows, M.shape[-1]))
                   for (kind, _), M in errors.items()])
        for on_y, rows in ((False, n), (True, m))
    )  # fmt: skip
    A, C = np.broadcast_to(model.A, (steps, n, n)), np.broadcast_to(model.C, (steps, m, n))
    error = np.zeros_like(pushes[0])
    for k in time:
        error += pushes[k]
        signatures[k] += C[k] @ error
        error = A[k] @ error - gain[k] @ signatures[k]
    return kinds, (whitener @ signatures)[seen], seen


def _onsets(normalized: np.ndarray) -> set[int]:
    """Where a fault may have begun: at the largest innovation, or where their mean shifts."""
    values = np.nan_to_num(normalized)[::-1].astype(float)
    shift = (values.cumsum(0) ** 2).sum(1) / np.arange(1, len(values) + 1)
    steps = {len(values) - 1 - int(np.argmax(size)) for size in (shift, (values**2).sum(1))}
    return {step for step in steps if 0 < step < len(values) - 3}
