"""The gate: a step that refuses readings which are too far off, and knows when to let go.

With `Λ = S⁻¹`, the statistic `(Λ e)ᵢ² / Λᵢᵢ` judges channel i against the prediction and the other
channels. It is chi-square with one degree of freedom. The worst channel is refused, and the rest
are judged again.

How far a channel's gate is from letting go is in `history.py`. P is never changed: a gated filter
is always the ordinary one with some readings left out.

Reference: for the statistic, which is Baarda's, J. Guo, "A note on the conventional outlier
detection test procedures" (2015).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from kfjax._core.arrays import where
from kfjax._engine.forms.history import (
    History,
    Memory,
    PerChannel,
    Seen,
    follows,
    largest_tied,
    recalled,
    remembered,
)
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep, Prediction, Reading, Screening, Update, Wrapper
from kfjax._engine.updates import Gain, ObservedNow, innovation_cov
from kfjax._linalg.small import diagonal, epsilon, eye, line, mm, mv

Square = Float[Array, "output output"]


class GateState(NamedTuple):
    """A gated step's `cov_state`."""

    inner: PyTree
    history: History


class Gated(Wrapper):
    """The `inner` step behind a gate."""

    inner: LinearStep
    false_alarm: Float[Array, ""]
    counters: Memory  # at the start
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    recover: bool = eqx.field(static=True)
    cross_checks: bool = eqx.field(static=True)  # may sensors outvote one another for good?
    vague: Float[Array, " state"] | None = None  # a variance above this stands for a diffuse one

    def start(self, system: System) -> GateState:
        return GateState(self.inner.start(system), recalled(self.counters, system.R.shape[-1]))

    def inner_state(self, cov_state: GateState) -> PyTree:
        return cov_state.inner

    def memory(self, cov_state: GateState) -> Memory:
        return remembered(cov_state.history)

    def predict_cov(self, system: System, gain: Gain, cov_state: GateState) -> tuple[PyTree, None]:
        inner, _ = self.inner.predict_cov(system, gain, cov_state.inner)
        return cov_state._replace(inner=inner), None

    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        (state, history), observed = prior.cov_state, reading.observed
        prior, P = prior._replace(cov_state=state), self.inner.covariance(state)
        trial = self.inner.update(system, prior, reading, fast)
        e, Z = trial.estimate.innovation, trial.gain.whitener.times(eye(len(observed), P))
        precision, mates = lax.stop_gradient(mm(Z.T, Z)), self._mates(len(e))
        limit = ndtri(self.false_alarm / (2 * mates.sum(1, keepdims=True)).astype(e.dtype)) ** 2
        least = jnp.zeros_like(e)  # the precision below which a reading only fixes a diffuse state
        if self.vague is not None:
            least = 1 / (diagonal(system.R) + mv(system.C**2, self.vague))[:, None]

        explained = lax.stop_gradient(mm(system.C, P, system.C.T))
        deviation = jnp.sqrt(diagonal(explained + lax.stop_gradient(system.R)))[:, None]
        # No statistic may overflow. Even an open gate refuses a reading whose square would.
        largest = float(jnp.finfo(system.result_dtype).max)
        bounded = lax.stop_gradient(e).clip(-deviation * largest**0.3, deviation * largest**0.3)

        def accept() -> tuple[Update, Screening, ObservedNow]:
            none = jnp.zeros_like(observed)
            return trial, Screening(none, jnp.zeros_like(e)), none

        def screen() -> tuple[Update, Screening, ObservedNow]:
            is_absurd = jnp.isfinite(e) & (abs(e) > deviation * largest**0.49)
            # `beyond` loses the misses that other sensors contradict, which open no gate.
            refused = beyond = missed = _snoop(precision, bounded, limit, least, mates) & observed
            if self.recover:
                wider = limit * history.widening(deviation) ** 2
                refused &= _snoop(precision, bounded, wider, least, mates)
                refused &= ~history.lets_through(bounded)
            if self.cross_checks and self.recover and len(e) > 1:
                vague = explained / epsilon(e) ** 0.5 + lax.stop_gradient(system.R)
                is_denied = _given(vague, bounded, observed & ~beyond) > limit
                beyond &= ~(mates & (beyond & is_denied).T).any(1, keepdims=True)
            if self.recover and len(e) > 1:
                refused &= ~(beyond & follows(explained, deviation, bounded, beyond & ~refused))
            refused = (mates & (refused | missed & is_absurd).T).any(1, keepdims=True) & missed
            kept = reading._replace(observed=observed & ~refused)
            variance = diagonal(innovation_cov(P, system.C, system.R))[:, None]
            screening = Screening(refused, _heavy_tail(e, variance, refused, limit))
            return self.inner.update(system, prior, kept, fast), screening, beyond

        is_calm = jnp.all(_statistics(precision, e, least) <= limit)
        update, screening, beyond = lax.cond(is_calm, accept, screen) if fast else screen()
        noise, own = diagonal(system.R)[:, None], diagonal(precision)[:, None]
        spread = jnp.sqrt(where(own > least, jnp.maximum(1 / own - noise, 0), largest))
        if self.recover:  # a miss that went in was unchecked, as after a vague prediction
            size = largest_tied(explained, deviation, bounded, beyond & ~screening.outlier)
            spread = jnp.maximum(spread, deviation * size / jnp.sqrt(limit))
        reach = abs(bounded) + jnp.sqrt(limit) * deviation
        seen = Seen(observed, beyond, screening.outlier, system.C, noise, bounded, reach, spread)
        state = GateState(update.cov_state, history.after(*lax.stop_gradient((seen, deviation))))
        return update._replace(cov_state=state, screening=screening)

    def _mates(self, outputs: int) -> np.ndarray:
        """For each pair of channels, whether they are refused together."""
        mates = np.eye(outputs, dtype=bool)
        for group in self.groups:
            mates[np.ix_(group, group)] = True
        return mates


def _statistics(precision: Square, e: PerChannel, least: PerChannel) -> PerChannel:
    """Each channel's squared surprise, given the others. Zero for one that is missing."""
    own = diagonal(precision)[:, None]
    is_judged = own > least
    return where(is_judged, (mm(precision, e) * lax.rsqrt(where(is_judged, own, 1))) ** 2, 0)


def _snoop(
    precision: Square, e: PerChannel, limit: PerChannel, least: PerChannel, mates: np.ndarray
) -> ObservedNow:
    """The channels beyond the limit: drop the worst, with its group, and judge the rest again."""
    index = jnp.arange(len(e))[:, None]

    def drop_worst(_: Array, carry: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        precision, beyond, dropped = carry
        excess = _statistics(precision, where(dropped, 0, e), least) / limit
        excess = where(beyond & ~dropped, jnp.inf, excess)  # the rest of a group goes first
        first = where(excess == excess.max(), index, len(e)).min()
        is_worst = (index == first) & (excess > 1)
        column = (precision * is_worst.T).sum(1, keepdims=True)
        pivot = (column * is_worst).sum()
        rest = precision - column * column.T / where(pivot > 0, pivot, 1)
        beyond |= (mates & is_worst.T).any(1, keepdims=True)
        return where(is_worst | is_worst.T, 0, rest), beyond, dropped | is_worst

    none = jnp.zeros(e.shape, bool)
    return lax.fori_loop(0, len(e), drop_worst, (precision, none, none))[1]


def _given(S: Square, e: PerChannel, known: ObservedNow) -> PerChannel:
    """The squared surprise of each other channel, given the `known` ones."""

    def condition(j: Array, pair: tuple[Square, PerChannel]) -> tuple[Square, PerChannel]:
        S, e = pair
        pivot = line(line(S, j, 0), j, 1)
        share = where(line(known, j, 0) & (pivot > 0), line(S, j, 1) / pivot, 0)
        return S - share * line(S, j, 0), e - share * line(e, j, 0)

    rest, surprise = lax.fori_loop(0, len(e), condition, (S, e))
    variance = jnp.maximum(diagonal(rest), len(e) * epsilon(S) * diagonal(S))
    return surprise**2 / variance[:, None]


def _heavy_tail(
    e: PerChannel, variance: PerChannel, refused: ObservedNow, limit: PerChannel
) -> PerChannel:
    """-2 log of a density that is normal inside the gate, and falls like Cauchy's outside it.

    A fixed cap would reward a model for shrinking its variances until all is refused.
    """
    size, variance = abs(where(refused, e, 1)), where(refused, variance, 1)
    edge = jnp.sqrt(limit * variance)
    inside, outside = jnp.minimum(size, edge), jnp.maximum(size, edge)
    surprise = inside**2 / variance + 4 * (jnp.log(outside) - jnp.log(edge))
    return where(refused, jnp.log(2 * math.pi * variance) + surprise, 0)
