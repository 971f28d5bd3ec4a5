"""`update` and `predict` on the host, for a live loop, where a compiled call costs ten steps.

They are the square-root step as one QR factorisation, in float64, and take only the ordinary case:
concrete values, a linear model without N, and a result that is plainly sound. Otherwise they give
None, and the compiled step finds the answer or the reason that there is none.

A NumPy reduction costs as much as the factorisation, so the checks run on lists.
"""

import math
import operator
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from kfjax._core.arrays import as_array, float_dtype, is_concrete
from kfjax._engine.passes.single import no_tangents
from kfjax._engine.rounding import CONTINUED
from kfjax._filters.results import Gaussian
from kfjax._models.intake import checks
from kfjax._models.model import Model

# A variance may shrink so far here, which leaves its factor ten digits.
_LEAST_SHARE = 1e-12


class _Plant(NamedTuple):
    """A checked model, with factors of its noises, and each matrix transposed for rows."""

    At: np.ndarray
    Ct: np.ndarray  # [C' I], which gives the measurement and the state at once
    B: Any
    D: Any
    x_offset: Any
    y_offset: Any
    process: np.ndarray  # F with `F' F = W`
    sensor: np.ndarray  # [F 0] with `F' F = R`
    upper: np.ndarray  # ones on and above the diagonal
    least_share: np.ndarray  # in each entry, to sum the rows with
    dtype: np.dtype
    resolution: float  # what a variance must exceed, over the square of its mean
    largest: float  # variance that the dtype holds
    largest_offsets: list[float]  # beside which the dtype resolves each sensor's noise


class _Belief(NamedTuple):
    """A belief in float64. Moving an array to the device costs as much as a step, so it waits."""

    x: np.ndarray
    P: np.ndarray
    F: np.ndarray  # with `F' F = P`, and more rows than columns after a prediction
    counters: Any
    dtype: np.dtype

    def field(self, name: str) -> Any:
        """A field of the `Gaussian` that this stands for."""
        if name in ("_counters", "_held"):
            return self.counters if name == "_counters" else None
        arrays: dict[str, Any] = {"mean": self.x, "cov": self.P, "_tangents": no_tangents(self.P)}
        array = arrays[name] if name in arrays else _square(self.F).T
        moved = _put(array := array.astype(self.dtype))
        if isinstance(moved, jax.core.Tracer) or moved.dtype != self.dtype:
            # The belief keeps it, and outlives the trace or the precision that it is read under.
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                return _put(array)
        return moved


_plants: dict[int, _Plant | None] = {}


def _plant(model: Any) -> _Plant | None:
    """The model as the host needs it. It is checked once, and kept for as long as it lives."""
    if id(model) not in _plants:
        if not isinstance(model, Model):
            return None
        _plants[id(model)] = _read(model) if is_concrete(model) else None
        weakref.finalize(model, _plants.pop, id(model))
    return _plants[id(model)]


def _read(model: Model) -> _Plant | None:
    try:
        model._require_shapes("model")
        own: Any = jax.tree.map(np.asarray, model)
        checks.require_values({k: v for k, v in vars(own).items() if isinstance(v, np.ndarray)})
    except ValueError:
        return None
    if model._varying() or model.N is not None or model.B_ramp is not None:
        return None
    (n, m, _), dtype = own._sizes(), own.A.dtype
    own = jax.tree.map(lambda leaf: leaf.astype(float), own)
    process, sensor = _factor(own.Q) @ own.G.T, np.hstack([_factor(own.R), np.zeros((m, n))])
    return _Plant(
        own.A.T,
        np.hstack([own.C.T, np.eye(n)]),
        own.B,
        own.D,
        own.x_offset,
        own.y_offset,
        process,
        sensor,
        np.triu(np.ones((n, n))),
        np.full(n + len(process) + m, _LEAST_SHARE),
        dtype,
        CONTINUED * float(np.finfo(dtype).eps) ** 2,
        float(np.finfo(dtype).max),
        (np.sqrt(abs(own.R.diagonal())) / np.finfo(dtype).eps).tolist(),
    )


def _factor(P: np.ndarray) -> np.ndarray:
    """F with `F' F = P`, by pivoted Cholesky on the correlations, so that P may be singular."""
    deviations = np.sqrt(np.maximum(P.diagonal(), 0))
    units = np.where(deviations > 0, deviations, np.inf)
    F, order, rank, _ = lapack.dpstrf((P + P.T) / 2 / units / units[:, None])
    return (np.triu(F) * (np.arange(len(P)) < rank)[:, None])[:, np.argsort(order)] * deviations


def _belief(plant: _Plant, belief: Any) -> _Belief | None:
    """The belief as the host needs it."""
    if (known := getattr(belief, "_on_host", None)) is not None:
        return known if known.dtype == plant.dtype and len(known.x) == len(plant.At) else None
    if not isinstance(belief, Gaussian) or vars(belief).get("_update") is not None:
        return None
    if belief._held is not None or belief._stream is not None or not is_concrete(belief):
        return None
    x, P, L = (np.asarray(part) for part in (belief.mean, belief.cov, belief._factor))
    if (x.shape, P.shape, x.dtype) != (plant.At.shape[1:], plant.At.shape, plant.dtype):
        return None
    try:
        checks.require_covariance("cov", P)
    except ValueError:
        return None
    deviations = np.sqrt(abs(P.diagonal()))
    allowed = 4 * (len(P) + 2) * np.finfo(P.dtype).eps * np.outer(deviations, deviations)
    is_kept = L.shape == P.shape and (abs(L @ L.T - P) <= allowed).all()
    F = L.T.astype(float) if is_kept else _factor(P.astype(float))
    return _Belief(x.astype(float), P.astype(float), F, belief._counters, plant.dtype)


def _vector(value: Any, size: int, dtype: np.dtype) -> Any:
    """A concrete vector of this size that would not widen the dtype, or else None."""
    if type(value) is not np.ndarray or value.dtype != dtype:
        if not is_concrete(value) or float_dtype(np.empty(0, dtype), value) != dtype:
            return None
        try:
            value = np.asarray(as_array("", value), dtype)
        except ValueError:
            return None
    value = value if value.ndim else value[None]
    return value if value.shape == (size,) else None


def _known(plant: _Plant, gain: Any, offset: Any, u: Any) -> Any:
    """`gain u + offset`, which is 0 without either, or None for a u that does not fit."""
    if u is not None:
        other = plant.D if plant.B is None else plant.B
        u = None if other is None else _vector(u, other.shape[1], plant.dtype)
        if u is None or not math.isfinite(u.dot(u)):
            return None
    elif gain is not None:
        return None
    return (0 if offset is None else offset) + (0 if gain is None else gain.dot(u))


def update(model: Any, belief: Any, y: Any, u: Any) -> Gaussian | None:
    """`[F C'  F; R^½  0] = Q [Σ'  Σ' K'; 0  F⁺]`, over the channels that were read."""
    if (plant := _plant(model)) is None or (prior := _belief(plant, belief)) is None:
        return None
    x, F, m = prior.x, prior.F, len(plant.sensor)
    y, known = _vector(y, m, plant.dtype), _known(plant, plant.D, plant.y_offset, u)
    if y is None or known is None:
        return None
    if np.ndim(known) and any(map(operator.gt, abs(known).tolist(), plant.largest_offsets)):
        return None
    rows = whole = np.concatenate([F.dot(plant.Ct), plant.sensor])
    e = innovation = y - known - x.dot(plant.Ct)[:m]
    if math.isnan(e.dot(e)):
        read = ~np.isnan(y)
        rows, e = whole[:, np.append(read, np.ones(len(x), bool))], innovation[read]
    k, triangle = len(e), lapack.dgeqrf(rows)[0]
    normalized = lapack.dtrtrs(triangle[:k, :k], e, trans=1)[0] if k else e
    pivots, F = triangle.diagonal()[:k], triangle[k : k + len(x), k:] * plant.upper
    x, P = x + normalized.dot(triangle[:k, k:]), F.T.dot(F)
    after = (pivots * pivots).tolist() + P.diagonal().tolist()
    least = plant.least_share[: len(rows)].dot(rows * rows)
    if not all(map(operator.gt, after, least.tolist())):
        return None

    def report() -> np.ndarray:
        likelihood = 0 - (np.log(2 * np.pi * pivots**2) + normalized**2).sum() / 2
        S = whole[:, :m].T @ whole[:, :m]
        return np.block([[S, innovation[:, None]], [np.zeros(m), likelihood]]).astype(plant.dtype)

    return _result(plant, x, P, F, prior, report)


def predict(model: Any, belief: Any, u: Any) -> Gaussian | None:
    """`F⁺ = [F A'; W^½]`, which the next update makes square."""
    if (plant := _plant(model)) is None or (posterior := _belief(plant, belief)) is None:
        return None
    if (drive := _known(plant, plant.B, plant.x_offset, u)) is None:
        return None
    F = np.concatenate([_square(posterior.F).dot(plant.At), plant.process])
    return _result(plant, posterior.x.dot(plant.At) + drive, F.T.dot(F), F, posterior, None)


def _square(F: np.ndarray) -> np.ndarray:
    """A square factor with the same `F' F`."""
    return F if len(F) == F.shape[1] else np.asarray(np.linalg.qr(F, mode="r"))


def _result(plant: _Plant, x: Any, P: Any, F: Any, before: _Belief, report: Any) -> Any:
    """The belief, if it is finite in its dtype and its means are clear of round-off."""
    for mean, variance in zip(x.tolist(), P.diagonal().tolist(), strict=True):
        if not plant.resolution * mean * mean <= variance < plant.largest:
            return None
    belief = object.__new__(Gaussian)
    object.__setattr__(belief, "_on_host", _Belief(x, P, F, before.counters, plant.dtype))
    object.__setattr__(belief, "_report", report)
    return belief


@jax.jit
def _put(array: np.ndarray) -> jax.Array:
    """`device_put`, in a fifth of the time."""
    return jnp.asarray(array)
