"""Choosing the order, the lags and whether to refine, by cross-validation."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._core.display import count as counted
from kfjax._fitting.identification.feedback import replies_at_once, unexcited_input
from kfjax._fitting.identification.gaps import filled
from kfjax._fitting.identification.logs import Folds, Segment, folds, rested
from kfjax._fitting.identification.predictor import Predictor, loss, run
from kfjax._fitting.identification.refinement import Refined, refine, step_cost
from kfjax._fitting.identification.subspace import Layout, best_lags, lagged_products, predictors

_FOLDS = 4
_ORDERS = (*range(1, 13), *range(14, 25, 2), 28, 32, 36, 40, 48, 64)
# The long ARX model has at most so many lags and regressors, and so many rows for each regressor.
_MOST_LAGS, _MOST_REGRESSORS, _ROWS_A_REGRESSOR = 100, 600, 3
_FEWEST_ROWS = 20
# A lower order is preferred if it loses less held-out log-likelihood than this, in all and for each
# measurement. The first is the size of chance differences, the second 0.2% of the RMS error.
_CHANCE, _IMMATERIAL = 2.0, 0.002
# What a refinement may well win back, for each measurement: 10% of the RMS error.
_RECOVERABLE = 0.1
# A held-out loss this far above the fitted one, for each measurement, is three times the variance.
# Some fold then holds what no other shows, such as the only step, and cannot judge a model of it.
_UNSEEN = 1.0
_NEARLY_ALL = 0.9
# Where BIC decides, this many of the lowest orders are refined, each from this many starts in all.
_BIC_ORDERS = _BIC_STARTS = 4
# The multiplications that one refinement may take, some seconds' worth, and its range of steps.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 3e11, 3, 200
# With fewer, a refinement fits mostly noise, and is tried only if a step is this quick.
_MEASUREMENTS_A_PARAMETER, _QUICK = 25, 1e8


class Candidate(NamedTuple):
    """A predictor fitted to the whole log, and its like fitted with each fold left out in turn."""

    whole: Predictor
    without: list[Predictor]
    loss: float  # of those, each on the fold that it has not seen
    steps: int = 0  # of the refinement that `whole` is yet to get

    @property
    def order(self) -> int:
        return len(self.whole.A)


class Choice(NamedTuple):
    """The predictor that was chosen, and the evidence. Losses are held out, for one measurement."""

    fit: Refined
    segments: list[Segment]  # with their gaps filled
    losses: dict[int, float]  # for each order, before refinement
    loss: float
    error: Float[np.ndarray, " output"]  # RMS
    refined: bool
    criterion: str


def choose(gapped: list[Segment], layout: Layout, order: int | None, doubts_D: bool) -> Choice:
    """The predictor that does best on stretches of the log that it was not fitted to.

    If `doubts_D`, the layout's feedthrough is dropped where the log speaks against it.
    """
    fewest_lags = -(-(order or 1) // layout.outputs)
    most_lags = _most_lags(gapped, layout, fewest_lags, order)
    segments, bias = filled(gapped, layout, most_lags)
    replies = doubts_D and layout.direct > 1 and replies_at_once(segments, layout, most_lags)
    if found := unexcited_input(segments, layout, most_lags, doubts_D):
        message = (
            f"Input {found[0]} follows from y, as in a closed loop with too little excitation: "
            "such a log shows the controller, and does not fix the plant's gain. Log setpoint "
            'changes, dither or more steps. If there is no loop, pass feedthrough="always". To '
            "predict or monitor alone, give that input as a column of y."
        )
        if replies or not found[1]:
            raise ValueError(message)
        warnings.warn(f"The log is read as an open loop. {message}", RuntimeWarning, stacklevel=4)
    if replies:
        layout = layout._replace(direct=1)
    tests, count = folds(segments, _FOLDS), sum(map(len, segments)) * layout.outputs
    lags = best_lags(segments, layout, most_lags)
    lengths = set(np.clip([lags // 2, lags, 2 * lags, 4 * lags], fewest_lags, most_lags).tolist())

    def fitted(lengths: set[int], from_rest: bool = False) -> list[Candidate]:
        found = (_candidates(segments, tests, layout, k, order, from_rest) for k in sorted(lengths))
        return [each for candidates in found for each in candidates]

    candidates = sorted(fitted(lengths), key=lambda each: (each.order, each.loss))
    best, margin = _simplest(candidates, 0), _CHANCE + _IMMATERIAL * count + bias
    unseen = best.loss - loss(best.whole, segments)
    if validated := -margin < unseen < _UNSEEN * count and not _moves_once(segments, layout):
        # A high order can make up for the subspace method's own error, so a low one is tried too.
        high, low = (_simplest(candidates, margin + more) for more in (0, _RECOVERABLE * count))
        finalists = [high] if low.order == high.order else [low, high]
        pairs = ((each, _refined(each, tests, layout.floor)) for each in finalists)
        best = _simplest([min(pair, key=lambda each: each.loss) for pair in pairs], margin)
    else:
        # A log that may start in any state leaves a step's baseline open, so rest is tried too.
        short = {k * fewest_lags for k in (1, 2, 4) if k * fewest_lags < min(lengths)}
        starts = candidates + fitted(short)
        if layout.channels > layout.outputs + 1:
            starts += fitted(lengths | short, from_rest=True)
        best = _by_bic(starts, segments, layout.floor, doubts_D)
        best = _refined(best, tests, layout.floor)
    fit = Refined(best.whole, [], True)
    if best.steps:
        fit = refine(best.whole, segments, layout.floor, best.steps)
    losses = dict(sorted({each.order: each.loss / count for each in reversed(candidates)}.items()))
    error, criterion = _held_out_error(best, tests), "cross-validation" if validated else "BIC"
    return Choice(fit, segments, losses, best.loss / count, error, best.steps > 0, criterion)


def _candidates(
    segments: list[Segment],
    tests: Folds,
    layout: Layout,
    lags: int,
    order: int | None,
    from_rest: bool,
) -> Iterator[Candidate]:
    orders = [order] if order else [n for n in _ORDERS if n <= lags * layout.outputs]
    products = [lagged_products(test, lags) for test in tests]
    # A regression on k lags sees a step within the first k rows only if a rest comes before them.
    sets = [lagged_products(rested(segments, lags) if from_rest else segments, lags)]
    sets += [np.sum([other for other in products if other is not own], axis=0) for own in products]
    for found in zip(*(predictors(each, layout, lags, orders) for each in sets), strict=True):
        whole, *without = map(_stabilised, found)
        whole = whole._replace(from_rest=from_rest)
        yield Candidate(whole, without, sum(map(loss, without, tests)))


def _simplest(candidates: list[Candidate], margin: float) -> Candidate:
    """The first whose loss is within a margin of the least."""
    least = min(each.loss for each in candidates)
    return next(each for each in candidates if each.loss <= least + margin)


def _refined(candidate: Candidate, tests: Folds, floor: float) -> Candidate:
    """The candidate with each fold's predictor refined, if that is worth its cost."""
    whole, segments = candidate.whole, [z for test in tests for z in test]
    cost = step_cost(whole, segments)
    steps = min(int(_BUDGET / cost), _MOST_STEPS)
    scarce = sum(map(len, segments)) * len(whole.C) < _MEASUREMENTS_A_PARAMETER * whole.size()
    if steps < _FEWEST_STEPS or (scarce and cost > _QUICK):
        return candidate
    rests = [[z for test in tests if test is not own for z in test] for own in tests]
    pairs = zip(candidate.without, rests, strict=True)
    without = [refine(*pair, floor, max(steps // _FOLDS, 1)).predictor for pair in pairs]
    return Candidate(whole, without, sum(map(loss, without, tests)), steps)


def _moves_once(segments: list[Segment], layout: Layout) -> bool:
    """Does one fold hold nearly all the movement of some input, as in a step test?

    One step of each segment counts too.
    """
    moves = [np.diff(z, axis=0, prepend=z[:1])[:, layout.outputs : -1] ** 2 for z in segments]
    totals = np.array([np.concatenate(fold).sum(0) for fold in folds(moves, _FOLDS)])
    most = np.maximum(totals.max(0), sum(each.max(0) for each in moves))
    return bool((most > _NEARLY_ALL * totals.sum(0)).any())


def _by_bic(
    candidates: list[Candidate], segments: list[Segment], floor: float, doubts_D: bool
) -> Candidate:
    """The best by Schwarz's criterion on the whole log, with the lowest orders refined first."""
    count = sum(map(len, segments)) * len(candidates[0].whole.C)
    kinds = {each.whole.from_rest for each in candidates}

    def bic(each: Candidate) -> float:
        # Beside rest, a free start pays for its states, which a refinement can tune by moving the
        # origin, and for one more: if the log cannot tell, only rest gives a step's gain.
        start = each.order + 1 if len(kinds) > 1 and not each.whole.from_rest else 0
        return loss(each.whole, segments) + (each.whole.size() + start) * np.log(count) / 2

    def refined(each: Candidate) -> Candidate:
        cost = _BIC_ORDERS * _BIC_STARTS * step_cost(each.whole, segments)
        steps = min(int(_BUDGET / cost), _MOST_STEPS)
        start = each.whole
        if steps and start.from_rest and (simulator := start.simulator()).is_stable():
            # The simulated response is fitted first, as its error has far fewer false minima.
            start = refine(simulator, segments, floor, steps, hold_K=True).predictor
        return each._replace(whole=refine(start, segments, floor, steps).predictor)

    ranked = sorted((each for each in candidates if each.whole.is_stable()), key=bic)
    finalists = ranked[:1]
    for order in sorted({each.order for each in ranked})[:_BIC_ORDERS]:
        for from_rest in kinds:
            alike = [e for e in ranked if e.order == order and e.whole.from_rest == from_rest]
            finalists += map(refined, alike[: _BIC_STARTS // len(kinds)])
    best = min(finalists, key=bic)
    if doubts_D and best.whole.D.shape[1] > 1:
        delayed = best.whole._replace(D=best.whole.D[:, -1:])
        best = min(best, refined(best._replace(whole=delayed)), key=bic)
    return best


def _held_out_error(candidate: Candidate, tests: Folds) -> np.ndarray:
    """The RMS error of each output, past the first steps, which the starting state is fitted to."""
    errors = [
        run(predictor, z).errors[min(candidate.order, len(z) // 2) :]
        for predictor, test in zip(candidate.without, tests, strict=True)
        for z in test
    ]
    return np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))


def _stabilised(predictor: Predictor) -> Predictor:
    """A predictor with any pole outside the unit circle reflected into it."""
    if predictor.is_stable():
        return predictor
    poles, modes = np.linalg.eig(predictor.A)
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    return predictor._replace(A=(modes * poles @ np.linalg.pinv(modes)).real)


def _most_lags(segments: list[Segment], layout: Layout, fewest: int, order: int | None) -> int:
    """The longest ARX model that the log supports with a fold left out, or an error."""
    pieces = [(len(z), i) for i, fold in enumerate(folds(segments, _FOLDS)) for z in fold]
    lengths, fold = np.transpose(pieces)
    measured = np.mean(~np.isnan(np.concatenate(segments)[:, : layout.outputs]), axis=0).min()

    def rows(lags: int) -> float:
        each = np.bincount(fold, np.maximum(lengths - lags, 0))
        return measured * (each.sum() - each.max())

    def needed(lags: int) -> int:
        return max(_ROWS_A_REGRESSOR * len(layout.regressors(lags)), _FEWEST_ROWS)

    if rows(fewest) < needed(fewest):
        steps = int(np.ceil(needed(fewest) * _FOLDS / (_FOLDS - 1))) + _FOLDS * fewest + 1
        inputs = layout.channels - layout.outputs - 1
        raise ValueError(
            f"Too little data: a model of {counted(layout.outputs, 'output')} and "
            f"{counted(inputs, 'input')}{f' at order {order}' if order else ''} needs about "
            f"{steps} measured steps or more, in records longer than {fewest}. The log has "
            f"{measured * lengths.sum():.0f}. Record more, or use fewer channels or states."
        )
    limit = min(_MOST_LAGS, _MOST_REGRESSORS // (layout.channels - 1))
    supported = (k for k in range(1, limit + 1) if rows(k) >= max(needed(k), rows(fewest) / 2))
    return max(fewest, *supported, 1)
