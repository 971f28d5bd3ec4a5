"""Maps from unconstrained coordinates to the fields of a model, and to bounded numbers.

A covariance is `F F'` and its coordinates are the entries of F. So a variance of zero is an
ordinary point, where a minimum is a bowl and anything else a saddle. In logarithms both would be
the same endless plateau.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import full_precision
from kfjax._core.arrays import is_concrete, numpy_for
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.optimiser.search import Bounds
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric

Coordinates = Float[Array, " coordinate"]

# A start on a bound, where its gradient would vanish, moves inside by this share of its size.
_OFF_BOUND = 1e-4


class Constraint(eqx.Module):
    """A map of one array. Where `takes` is True, `index` says which coordinate an entry takes."""

    index: Int[Array | np.ndarray, "..."]
    takes: Bool[Array | np.ndarray, "..."]

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        raise NotImplementedError

    def _fill(self, theta: Coordinates, otherwise: Array | float) -> Array:
        return jnp.where(self.takes, theta[self.index], otherwise)

    def _keep_frozen(self, P: Array, start: Array) -> Array:
        return jnp.where(self.takes | self.takes.mT, symmetric(P), start)


class Entries(Constraint):
    """The free entries are the coordinates."""

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        return self._fill(theta, start)


class Shift(Constraint):
    """`X[k] + Δ`, with one Δ for all steps."""

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        return start + self._fill(theta, 0)


class Multiple(Constraint):
    """`θ X`, or `θ² P` for a covariance."""

    power: int = eqx.field(static=True)

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        return theta[self.index] ** self.power * start


class Congruence(Constraint):
    """`M P[k] M'`, with one lower triangular M for all steps."""

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        M = self._fill(theta, eye(start.shape[-1], start))
        return self._keep_frozen(over_time(lambda P: mm(M, P, M.T), start), start)


class Correlation(Constraint):
    """`N = Fq K Fr'`, for frozen `Q = Fq Fq'` and `R = Fr Fr'`.

    `[Q N; N' R]` is valid if K has no singular value above one. Those of K are the sines of
    angles: `Z / 27` has a 27th of each, and `sin 3a = 3 sin a - 4 sin³ a` is applied three times.
    """

    Fq: Float[Array, "noise noise"]
    Fr: Float[Array, "output output"]

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        K = self._fill(theta, 0) / 27
        for _ in range(3):
            K = 3 * K - 4 * mm(K, K.T, K)
        return mm(self.Fq, K, self.Fr.T)


class Factor(Constraint):
    """`F F'`, with F lower triangular once the rows are put in `order`.

    `order` is None if every entry is free. Otherwise it lists rows with a frozen variance first,
    so that each free variance comes after whatever it must make room for.
    """

    order: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, theta: Coordinates, start: Array) -> Array:
        Z = self._fill(theta, 0)
        if self.order is None:
            return over_time(lambda F: symmetric(mm(F, F.T)), Z)
        P = over_time(_complete, reorder(start, self.order), Z, jnp.asarray(self.takes))
        return reorder(self._keep_frozen(P, reorder(start, self.order)), np.argsort(self.order))


class Box(eqx.Module):
    """Coordinates to numbers between `low` and `high`, either of which may be infinite.

    Between two bounds the map is a sine, and beside one a parabola, so that a bound too is an
    ordinary point. With a the allowed number nearest to zero, and `t = θ / unit`:

        x = a + 2 √((a - low) (high - a)) sin t cos t + (low + high - 2 a) sin² t

    Measuring from a, a distant bound costs x no digits.
    """

    low: Coordinates
    high: Coordinates
    unit: Coordinates

    @classmethod
    def around(cls, x: Value, low: Value, high: Value) -> tuple["Box", Value]:
        """The box in which θ moves about as x does at this start, and the start's coordinates."""
        xp, (low, high) = numpy_for(x, low, high), (end.astype(x.dtype) for end in (low, high))
        nudge = _OFF_BOUND * xp.minimum(high - low, xp.where(x == 0, 1, abs(x)))
        x = xp.where(x == low, x + nudge, xp.where(x == high, x - nudge, x))
        box, least = cls(low, high, x), xp.minimum((high - low) / 2, 1) ** 0.5
        below, above = (xp.maximum(root, least) for root in box._roots(x))
        box = cls(low, high, 2 * below * above)
        box = box if is_concrete(box) else cls(low, high, lax.stop_gradient(box.unit))
        return box, xp.where((low <= x) & (x <= high) & (low < high), box._coordinates(x), np.nan)

    def __call__(self, theta: Coordinates) -> Coordinates:
        low, high, a, t = self.low, self.high, self._anchor, theta / self.unit
        (below, above), closed = self._roots(a), self._is_closed
        sin, cos = jnp.where(closed, jnp.sin(t), t), jnp.where(closed, jnp.cos(t), 1)
        bend = jnp.where(low > -np.inf, above**2, 0) - jnp.where(high < np.inf, below**2, 0)
        x = a + sin * (2 * below * above * cos + bend * sin)
        exact = jnp.where(x - low < 8 * epsilon(x) * (a - low), low, x)
        exact = jnp.where(high - x < 8 * epsilon(x) * (high - a), high, exact)
        return x + lax.stop_gradient(exact - x)

    def bounds(self, reported: np.ndarray) -> Bounds:
        """Where the `reported` coordinates meet their bounds."""
        xp, at = numpy_for(self), []
        for end in (self.low, self.high):
            found = self._coordinates(xp.where(xp.isinf(end), self._anchor, end))
            at.append(xp.where(reported & xp.isfinite(end), found, np.nan))
        return Bounds(xp.stack(at), xp.where(self._is_closed, np.pi * self.unit, 0))

    @property
    def _anchor(self) -> Value:
        xp = numpy_for(self)
        return xp.where(self.low >= 0, self.low, xp.where(self.high <= 0, self.high, 0))

    @property
    def _is_closed(self) -> Value:
        return (self.low > -np.inf) & (self.high < np.inf)

    def _roots(self, x: Value) -> list[Value]:
        """The roots of the distances to the two bounds. One for a bound that is missing."""
        xp, gaps = numpy_for(self, x), (x - self.low, self.high - x)
        return [xp.where(d > 0, xp.sqrt(xp.where((d > 0) & (d < np.inf), d, 1)), 0) for d in gaps]

    def _coordinates(self, x: Value) -> Value:
        xp, a = numpy_for(self, x), self._anchor
        (x_below, x_above), (below, above) = self._roots(x), self._roots(a)
        sin = (x - a) / xp.where(x == a, 1, x_below * above + x_above * below)
        return self.unit * xp.where(self._is_closed, xp.arcsin(xp.clip(sin, -1, 1)), sin)


def reorder(P: Value, order: tuple[int, ...] | np.ndarray) -> Value:
    """Permute rows and columns alike."""
    index = np.asarray(order)
    return P if (np.diff(index) > 0).all() else P[..., index[:, None], index]


def _complete(
    P: Float[Array, "n n"], Z: Float[Array, "n n"], free: Bool[Array, "n n"]
) -> Float[Array, "n n"]:
    """Cholesky's method on P, except that free entries of the factor come from Z.

    In a row whose variance is frozen Z holds angles, which share out what is left of it.
    """
    n, grows = len(P), diagonal(free)
    rows, least = jnp.arange(n), _round_off(P) * diagonal(P)

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        left = diagonal(rest) > least
        room = jnp.where(left, jnp.sqrt(jnp.where(left, diagonal(rest), 1)), 0)
        pivot = jnp.where(grows[j], Z[j, j], room[j])
        forced = jnp.where(pivot == 0, 0, rest[j] / jnp.where(pivot == 0, 1, pivot))
        chosen = jnp.where(grows, Z[:, j], room * jnp.sin(Z[:, j]))
        column = jnp.where(rows > j, jnp.where(free[:, j], chosen, forced), (rows == j) * pivot)
        return rest - column[:, None] * column, column

    columns = lax.scan(peel, P, rows)[1]
    return mm(columns.T, columns)


def factor_coordinates(P: Value, grows: np.ndarray) -> Value:
    """The Z that `Factor` turns into P, moved off the boundary where a free pivot is zero."""
    xp, n, rest = numpy_for(P), P.shape[-1], P.astype(float)
    variances, rows, columns = rest.diagonal(0, -2, -1), np.arange(n), []
    for j in range(n):
        left = rest.diagonal(0, -2, -1)
        room = xp.sqrt(xp.where(left > _round_off(P) * abs(variances), left, 0))
        divisor = xp.where(room > 0, room, np.inf)
        column = xp.where(rows >= j, rest[..., j] / divisor[..., j, None], 0)
        entries = xp.where(grows, column, xp.arcsin(xp.clip(column / divisor, -1, 1)))
        pivot = xp.where(room > 0, room, small_root(variances))
        columns.append(xp.where(rows == j, pivot, entries))
        rest = rest - column[..., None] * column[..., None, :]
    return xp.stack(columns, -1)


@full_precision
def correlation_coordinates(Q: Value, N: Value, R: Value) -> tuple[Value, ...]:
    """The Z, Fq and Fr that `Correlation` turns into N."""
    xp = numpy_for(Q, N, R)

    def root_and_inverse(P: Value) -> tuple[Value, Value]:
        deviations = xp.sqrt(xp.maximum(xp.diag(P).astype(float), 0))
        units = xp.where(deviations > 0, deviations, np.inf)
        values, vectors = xp.linalg.eigh(P / units / units[:, None])
        roots = xp.sqrt(xp.where(values > _round_off(P), values, 0))
        inverse = vectors / units[:, None] / xp.where(roots > 0, roots, np.inf)
        return (deviations[:, None] * vectors * roots).astype(P.dtype), inverse.T

    (Fq, left), (Fr, right) = root_and_inverse(Q), root_and_inverse(R)
    U, k, Vt = xp.linalg.svd(left @ N @ right.T, full_matrices=False)
    return U * 27 * xp.sin(xp.arcsin(xp.minimum(k, 1)) / 27) @ Vt, Fq, Fr


def small_root(variances: Value) -> Value:
    """A standard deviation to start from in place of zero: a tenth of the largest, or else one."""
    xp, largest = numpy_for(variances), variances.max()
    return xp.sqrt(xp.where(variances > 0, variances, xp.where(largest > 0, largest, 100))) / 10


def _round_off(P: Value) -> float:
    """The share of a variance that elimination can leave behind in place of zero."""
    return 8 * P.shape[-1] * epsilon(P)
