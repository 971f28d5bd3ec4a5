"""What a gate remembers of each channel, to tell when the filter is wrong and not the sensor.

Frequent refusals say so. They are counted with a leak, which sees those that alternate as well as
those in a row:

    s = min(0.8 s + [this reading is beyond the limit], 3.3)

Above 2.3 the channel's gate opens, and below 0.7 it closes. The count starts at 2.3, as the start
may be wrong. A filter that is a little wrong drifts further for each reading that it misses, so
while s exceeds 0.9 a closed gate refuses only from 2 s times the limit. Such a drift is gradual, so
an open gate still refuses a miss that is over three times the recent ones.

Two things overrule the count. A reading that met a vague prediction, or was let through far beyond
the limit, went in unchecked, so a miss that it may have caused opens the gate at once. And if
another sensor of the same quantity fits, and contradicts a refused reading, the filter was right,
and the count returns to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kfjax._core.arrays import where
from kfjax._engine.updates import ObservedNow
from kfjax._linalg.small import epsilon, mv

_LEAK = 0.8
_CLOSES = 0.7
_WIDENS = 0.9
_OPENS = 2.3
_CEILING = 3.3

# A prediction was vague if its deviation was this many times that of the next innovation.
_VAGUE = 2

# One error of the filter may show in another reading this many times larger.
_LEVERAGE = 3

# Innovations that are correlated by more than this may share a cause.
_TIED = 0.02

# A belief holds the history of this many channels whatever its model. Further ones share counts.
CHANNELS = 32

PerChannel = Float[Array, "output 1"]
Memory = Float[Array, " counter"]  # each field of a `History` in turn, for `CHANNELS` channels


class Seen(NamedTuple):
    """One step, as the gate saw it."""

    observed: ObservedNow
    beyond: ObservedNow  # the limit, whether or not it was refused
    refused: ObservedNow
    C: Float[Array, "output state"]
    noise: PerChannel  # the diagonal of R
    innovation: PerChannel
    reach: PerChannel  # the reading contradicts any innovation that is larger than this
    spread: PerChannel  # the deviation of its prediction, given the other channels


class History(NamedTuple):
    """All are zero at the start. `miss` and `reach` are for a row of C scaled to length 1."""

    tally: PerChannel  # the count s for an open gate, and `s - _OPENS` for a closed one
    spread: PerChannel  # at the last reading that was accepted
    peak: PerChannel  # the largest recent innovation beyond the limit
    quantity: PerChannel  # a number that stands for the direction of the last reading's row of C
    noise: PerChannel  # its variance
    miss: PerChannel  # the size of its innovation if it was refused, or else zero
    reach: PerChannel  # its reach if it fitted, or else zero
    name: PerChannel  # by which `update` tells the channels of several models apart

    @property
    def is_open(self) -> ObservedNow:
        return self.tally > 0

    def widening(self, deviation: PerChannel) -> PerChannel:
        """How many times wider than usual a closed gate is, for innovations of this deviation."""
        s, ratio = self.tally + _OPENS, self.spread / deviation
        counted = where((s > _WIDENS) & ~self.is_open, 2 * s, 1)
        return jnp.maximum(counted, where(ratio > _VAGUE, _LEVERAGE * ratio, 1))

    def lets_through(self, innovation: PerChannel) -> ObservedNow:
        """Is the gate open, and the miss of a kind with those that opened it?"""
        return self.is_open & (abs(innovation) <= _LEVERAGE * self.peak)

    def after(self, seen: Seen, deviation: PerChannel) -> "History":
        """The history one step on."""
        s = _LEAK * where(self.is_open, self.tally, self.tally + _OPENS) + seen.beyond
        is_excused = seen.beyond & ~seen.refused & (self.spread > _VAGUE * deviation)
        s = where(is_excused, _CEILING, jnp.minimum(s, _CEILING))
        length = jnp.sqrt((seen.C**2).sum(1, keepdims=True))
        unit = where(length > 0, 1 / length, 0)
        weights = jnp.asarray(np.exp(np.sin(1 + np.arange(seen.C.shape[1]))), s.dtype)
        new = History(
            tally=where(where(self.is_open, s > _CLOSES, s > _OPENS), s, s - _OPENS),
            spread=where(seen.refused, self.spread, seen.spread),
            peak=jnp.maximum(_LEAK * self.peak, where(seen.beyond, abs(seen.innovation), 0)),
            quantity=abs(mv(seen.C, weights))[:, None] * unit,
            noise=seen.noise,
            miss=where(seen.refused, abs(seen.innovation) * unit, 0),
            reach=where(seen.observed & ~seen.beyond & ~seen.refused, seen.reach * unit, 0),
            name=self.name,
        )
        # A channel whose noise has changed may stand for two sensors, and so outvote itself.
        is_other = ~np.eye(len(s), dtype=bool) | (self.noise != new.noise)
        is_outvoted = self.is_outvoted(new, is_other)
        now = History(*(where(seen.observed, *pair) for pair in zip(new, self, strict=True)))
        return now.cleared(is_outvoted)._replace(reach=new.reach)

    def is_outvoted(self, others: "History", is_other: ArrayLike = True) -> ObservedNow:
        """For each channel, has one of the `others` just contradicted its last refusal?"""
        is_same = abs(self.quantity - others.quantity.T) <= 16 * epsilon(self.miss) * self.quantity
        denies = (others.reach.T > 0) & (self.miss > others.reach.T)
        return (is_same & denies & is_other).any(1, keepdims=True)

    def cleared(self, channels: ObservedNow) -> "History":
        """With the gates of these channels closed, and their counts at zero."""
        return self._replace(tally=where(channels, -_OPENS, self.tally))


COUNTERS = len(History._fields) * CHANNELS


def largest_tied(
    explained: Float[Array, "output output"],
    deviation: PerChannel,
    innovation: PerChannel,
    admitted: ObservedNow,
) -> PerChannel:
    """For each channel, the largest `admitted` miss that may share its cause, in deviations."""
    is_tied = abs(explained) > _TIED * deviation * deviation.T
    return where(is_tied & admitted.T, (abs(innovation) / deviation).T, 0).max(1, keepdims=True)


def follows(
    explained: Float[Array, "output output"],
    deviation: PerChannel,
    innovation: PerChannel,
    admitted: ObservedNow,
) -> ObservedNow:
    """The misses that go in with the `admitted` ones, as half a fix steers worse than a whole."""
    largest = largest_tied(explained, deviation, innovation, admitted)
    return abs(innovation) / deviation < _LEVERAGE * largest


def recalled(memory: Memory, outputs: int = CHANNELS) -> History:
    """The history of a belief's first channels."""
    count, *rest = memory.reshape(-1, CHANNELS, 1)
    rest = [jnp.pad(each, ((0, outputs), (0, 0)))[:outputs] for each in rest]
    return History(jnp.resize(count, (outputs, 1)), *rest)


def remembered(history: History) -> Memory:
    """A history as a belief carries it."""
    table = jnp.hstack(history).T
    table = jnp.pad(table, ((0, 0), (0, -table.shape[1] % CHANNELS)))
    is_real = np.arange(table.shape[1]) < max(len(history.tally), CHANNELS)
    count = where(is_real, table[0], -_OPENS).reshape(-1, CHANNELS).max(0)
    return jnp.concatenate([count, table[1:, :CHANNELS].ravel()])
