"""Estimating δ by least squares, and deciding which of its directions the data fix.

Given δ, each normalised innovation `value + slope δ` has unit variance. Gram–Schmidt with
pivoting takes the columns in turn, and compares what is left of each with its round-off. So the
rank depends on the whole record and not on single readings, nor on the units of the states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import LIBRARY_SUM, when
from kfjax._core.arrays import nan_unless, where
from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.initial import hidden_states, without_round_off, zeros_on_diagonal
from kfjax._engine.diffuse.posterior import CANCELLED, DiffusePosterior, Start, exact_product
from kfjax._engine.problem import System
from kfjax._engine.updates import Affine
from kfjax._linalg.scan import at_step
from kfjax._linalg.small import epsilon, eye, line, mm, mv, plus, snap

# What is left of a column is round-off up to this power of eps of the terms that made it: five
# roundings in float32. It is information from so many times that, and in between undecided.
_ROUND_OFF, _MARGIN = 0.9, 160

# A direction that has shrunk by this power of eps beside the others is on its way into round-off.
_FAINT = 0.25


class Responses(NamedTuple):
    """A filter's innovations as functions of δ, and its gains.

    The means' responses to δ follow from the gains, and are too many to store.
    """

    pivots: Float[Array, "time output"]  # of the whitener, and zero where not observed
    normalized: Affine
    K: Float[Array, "time state output"]
    J: Float[Array, "time state output"] | None


class Solution(NamedTuple):
    """The δ of least norm among those that fit best, with covariance `U U' + ∞ V V'`."""

    mean: Float[Array, "diffuse 1"]
    U: Float[Array, "diffuse diffuse"]
    V: Float[Array, "diffuse diffuse"]
    rows: Affine  # few rows that hold the same information
    residual: Float[Array, ""]  # the sum of squares that no δ explains
    log_det: Float[Array, ""]  # of the information, over the fixed directions
    rank: Int[Array, ""]
    is_decided: Bool[Array, ""]


def solve(rows: Affine, terms: Float[Array, " diffuse"], least_rank: Array | int = 0) -> Solution:
    """Minimise `|value + slope δ|²`. `terms` sums the squares of what went into each column."""
    d, zero = len(terms), epsilon(terms) ** (2 * _ROUND_OFF)
    index = jnp.arange(d)

    def eliminate(carry: tuple, i: Array) -> tuple[tuple, tuple]:
        # Each row of X is a column that is left, and the same row of T the δ that gives it.
        X, T, e, mean, is_taken, is_open = carry
        squares, error = _row_sums(X * X), mv(T * T, terms)
        quality = where(is_taken, -1, where(error > 0, squares / error, 0))
        j = where(quality == quality.max(), index, d - 1).min()
        is_clear = (quality.max() > _MARGIN**2 * zero) & (jnp.sum(~is_open) == i)
        is_fixed = is_clear | (i < least_rank)
        is_kept = is_fixed | (quality.max() > zero)

        square = where(is_kept, line(squares, j, 0)[0], 1)
        inverse = where(is_kept, lax.rsqrt(square), 0)
        q, t = line(X, j, 0) * inverse, where(is_fixed, line(T, j, 0) * inverse, 0)
        (X, r), (e, along) = without(q, X, is_taken), without(q, e, False)
        flags = is_taken | (index == j), is_open & ~(is_fixed & (index == j))
        row, log = Affine(along[:, 0], r[:, 0]), where(is_fixed, jnp.log(square), 0)
        return (X, T - r * t, e, mean - along * t, *flags), (t[0], row, log, is_clear | ~is_kept)

    def without(q: Array, X: Array, is_left: Array | bool) -> tuple[Array, Array]:
        r = jnp.zeros_like(X[:, :1])
        for _ in range(min(d, 2)):  # twice, or a long sum's round-off would pass for information
            share = where(is_left, 0, _row_sums(X * q))[:, None]
            X, r = X - share * q, r + share
        return X, r

    zeros = jnp.zeros((1, d), terms.dtype)
    first = rows.slope.T, eye(d, terms), rows.value.T, zeros, index < 0, index >= 0
    (_, T, e, mean, _, is_open), (U, rows, logs, is_decided) = lax.scan(eliminate, first, index)

    def least_norm(parts: tuple) -> tuple:
        mean, U, _, log_det = parts
        V, log_volume = _open_directions(where(is_open[:, None], T, 0), terms)
        return mean - mm(V, mm(V.T, mean)), U - mm(V, mm(V.T, U)), V, log_det + log_volume

    parts = mean.T, U.T, jnp.zeros_like(U), logs.sum()
    mean, U, V, log_det = when(is_open.any(), least_norm, parts)
    residual, rank = _row_sums(e * e)[0], jnp.sum(~is_open, dtype=jnp.int32)
    return Solution(mean, U, V, rows, residual, log_det, rank, is_decided.all())


def _row_sums(X: Float[Array, "k long"]) -> Float[Array, " k"]:
    """`X.sum(1)`, in pieces too short for XLA to hand to a library, which would split a kernel."""
    length, most = X.shape[1], max((LIBRARY_SUM - 1) // len(X), 2)
    if length <= most:
        return X.sum(1)
    pieces = -(-length // most)
    width = -(-length // pieces)
    X = jnp.pad(X, ((0, 0), (0, pieces * width - length)))
    sums = lax.map(
        lambda i: lax.dynamic_slice_in_dim(X, i * width, width, 1).sum(1), jnp.arange(pieces)
    )
    return _row_sums(sums.T)


def _open_directions(N: Float[Array, "d d"], terms: Array) -> tuple[Float[Array, "d d"], Array]:
    """An orthonormal basis of the rows of N, as columns, and `log det N N'` over those not zero."""
    shares = N * N * terms
    is_noise = shares < epsilon(N) ** (2 * CANCELLED) * shares.sum(1, keepdims=True)
    index = jnp.arange(len(N))[:, None]

    def project(N: Array, j: Array) -> tuple[Array, Array]:
        square = jnp.sum(line(N, j, 0) ** 2)
        square = where(square > 0, square, 1)
        q = line(N, j, 0) * lax.rsqrt(square)
        return where(index == j, q, N - (index > j) * mm(N, q.T) * q), jnp.log(square)

    N, logs = lax.scan(project, snap(N, is_noise & (eye(len(N), N) == 0)), index[:, 0])
    return N.T, logs.sum()


class Regression(NamedTuple):
    """The least-squares problem of a record."""

    rows: Affine
    terms: Float[Array, "time output diffuse"]  # the squared size of what went into each entry
    hidden: Bool[Array, " diffuse"]  # the parts of δ that no sensor can ever see
    hidden_states: Bool[Array, " state"]
    last: Float[Array, "state diffuse"]  # the last estimate's response to δ
    is_felt: Bool[Array, "time diffuse"]  # does the next prediction still respond to this part?


def _respond(system: System, Phi: Array, K: Array, J: Array | None) -> tuple[Array, Array]:
    """From a prediction's response to δ, those of the estimate and of the next prediction."""
    e = -mm(system.C, Phi)
    after = Phi + mm(K, e)
    return after, plus(mm(system.A, after), None if J is None else mm(J, e))


def regression(system: System, responses: Responses, fast: bool) -> Regression:
    """The rows of a record, with no spurious information from round-off in A."""
    still, (pivots, _, *gains) = lax.stop_gradient((system, responses))
    assert (B := still.unknown) is not None
    states = hidden_states(system.A, system.C, system.noise_scale)
    hidden = (states[:, None] & (B != 0)).any(0)

    def step(carry: tuple, system: System, pivots: Array, *gains: Array) -> tuple[tuple, tuple]:
        # Cancellation in the last time update counts as well as that in the measurement.
        (Phi, size, _), A = carry, abs(system.A) + zeros_on_diagonal(system.A)
        after, Phi = _respond(system, Phi, *gains)
        terms = (pivots[:, None] * mm(abs(system.C), size)) ** 2
        is_felt = (Phi * Phi > jnp.finfo(Phi.dtype).tiny).any(0)
        return (Phi, mm(A, abs(after)), after), (terms, is_felt)

    first, stacked = (B, abs(B), B), (pivots, *gains)
    (*_, last), (terms, is_felt) = scan_record(
        step, first, (still,), stacked, length=still.length, fast=fast
    )
    rows = responses.normalized._replace(slope=where(hidden, 0, responses.normalized.slope))
    return Regression(rows, where(hidden, 0, terms), hidden, states, last, is_felt)


def estimate_start(system: System, responses: Responses, fast: bool) -> Start:
    """δ given a whole record."""
    problem = regression(system, responses, fast)
    d = len(problem.hidden)
    rows = Affine(problem.rows.value.reshape(-1, 1), problem.rows.slope.reshape(-1, d))
    found = solve(rows, _row_sums(problem.terms.reshape(-1, d).T))
    is_sound = found.is_decided & none_lost(system, responses, problem, found, fast)
    k = jnp.int32(len(responses.K) if system.length is None else system.length) - 1
    is_spurious = ~problem.hidden_states[:, None] & problem.hidden
    D = exact_product(where(is_spurious, 0, problem.last), found.V)
    A = without_round_off(at_step(system.A, k), problem.hidden_states)
    posterior = DiffusePosterior(found.mean, found.U, found.V, exact_product(A, D))
    return Start(posterior, nan_unless(is_sound, found.residual + found.log_det))


def none_lost(
    system: System, responses: Responses, problem: Regression, found: Solution, fast: bool
) -> Bool[Array, ""]:
    """False if a direction may be open only because it sank into round-off during an early gap."""
    V, n = lax.stop_gradient(where(problem.hidden[:, None], 0, found.V)), system.A.shape[-1]
    eps, tiny = epsilon(V), float(jnp.finfo(V.dtype).tiny)

    def step(carry: tuple, system: System, observed: Array, *gains: Array) -> tuple[tuple, None]:
        Phi, readings, was_faint, was_missing, missed, is_sound = carry
        after, Phi = _respond(system, Phi, *gains)
        left, terms = abs(mm(after, V)), mm(abs(after), abs(V))
        # An entry that A zeroes exactly goes in one step. One that dies out is faint first.
        is_gone = left <= jnp.maximum(eps**CANCELLED * terms, tiny ** (CANCELLED / 2))
        is_faint = ~is_gone & (left <= jnp.maximum(eps**_FAINT * terms, tiny**_FAINT))
        missed |= jnp.any(was_faint & is_gone) & was_missing
        is_sound &= ~jnp.any(missed & observed)
        is_early = ~observed & (readings < n)
        return (Phi, readings + observed, is_faint, is_early, missed, is_sound), None

    def look(is_sound: Array) -> Array:
        still, steps = lax.stop_gradient((system, (responses.pivots != 0, *responses[2:])))
        no = jnp.zeros_like(steps[0][0])
        first = still.unknown, no.astype(jnp.int32), jnp.zeros((n, len(V)), bool), no, no, is_sound
        return scan_record(step, first, (still,), steps, length=system.length, fast=fast)[0][-1]

    return when(found.rank + problem.hidden.sum() < len(V), look, jnp.array(True))
