"""From a rate of false alarms to a threshold, by theory or from healthy data."""

import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from kfjax._backend import standard_promotion
from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    Tree,
    as_array,
    is_concrete,
    shape_error,
    to_device,
)
from kfjax._core.display import count, is_readable
from kfjax._models.records import is_several, paired

# A threshold that fewer healthy steps than this exceed is little more than their maximum.
_FEWEST_ALARMS = 5

_PROOF = 2.5  # standard deviations, by which healthy data must differ from a right model's
_SLOWER = 4  # times, by which a right model's statistic seldom seems slower than it is

Limits = Callable[[AnyArray], AnyArray]  # from a rate to a threshold for each degree of freedom


class Reference(NamedTuple):
    """A statistic on healthy data, with no degrees of freedom at the steps that had no reading."""

    statistic: Float[Array, " step"]
    degrees: Int[Array, " step"]
    # How many independent squares these steps are worth, if the model is right.
    worth: Float[Array, ""] | float = np.inf


def namespace(tree: PyTree) -> tuple[ModuleType, PyTree]:
    """NumPy and the tree in it, if all can be read, so that nothing compiles. Or else JAX."""
    xp = np if all(map(is_readable, jax.tree.leaves(tree))) else jnp
    return xp, jax.tree.map(xp.asarray, tree)


def checked_rate(false_alarm: Numbers, dtype: np.dtype) -> AnyArray:
    """The rate as a scalar: in NumPy, unless it is traced."""
    rate = as_array("false_alarm", false_alarm)
    if rate.ndim:
        raise shape_error("false_alarm", rate.shape, "a scalar (batch with jax.vmap)")
    if not is_concrete(rate):
        return to_device(rate, dtype)
    if not jnp.finfo(dtype).tiny < (rate := np.asarray(rate, dtype)) < 1:
        raise ValueError(f"false_alarm must be a probability between 0 and 1, not {false_alarm}.")
    return rate


def on_device(tree: Tree, dtype: np.dtype) -> Tree:
    """Results that were worked out in NumPy as JAX arrays, with their floats in `dtype`."""

    def put(leaf: AnyArray) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(np.asarray(leaf, dtype if leaf.dtype.kind == "f" else None))

    return jax.tree.map(put, tree)


def on_healthy(run: Callable[[Any, Any], Any], healthy: Any, outputs: int, inputs: bool) -> list:
    """`run(y, u)` for each record in `healthy`, which is y, or `(y, u)`, or a list of these.

    y and u may each be several records, as in a fit.
    """

    def is_pair(item: Numbers) -> bool:
        return isinstance(item, tuple | list) and len(item) == 2 and (inputs or item[1] is None)

    is_list = isinstance(healthy, list | tuple) and len(healthy) > 0 and healthy[-1] is not None
    is_list = is_list and (any if not inputs else all)(map(is_pair, healthy))
    is_pair_of_lists = is_list and type(healthy) is tuple and type(healthy[0]) is list
    if is_pair_of_lists and inputs and len(healthy) == 2:
        (a, b), (c, _) = ([as_array("healthy", part).shape for part in item] for item in healthy)
        is_list = a[:1] == b[:1] and a[1:] == c[1:]  # or else it is ([y1, y2], [u1, u2])
        if is_list and a == b == c:
            raise ValueError(
                "healthy could be ([y1, u1], [y2, u2]) or ([y1, y2], [u1, u2]), as all have one "
                "shape. Write [(y1, u1), (y2, u2)]."
            )
    records: list[tuple] = []
    for item in healthy if is_list else [healthy]:
        y, u = item if is_pair(item) else (item, None)
        records += paired(y, u, outputs, None) if is_several(y, outputs) else [(y, u)]
    results = []
    for i, record in enumerate(records):
        try:
            results.append(run(*record))
        except ValueError as error:
            place, form = f"[{i}]" * (len(records) > 1), "(y, u)" if inputs else "y"
            raise ValueError(f"In healthy{place}, which should be {form}: {error}") from None
    return results


@standard_promotion
def reference_from(runs: list, rate: AnyArray) -> Reference:
    """Pool the statistic of healthy runs, and warn if they are too short for the rate."""
    xp, runs = namespace([(r.statistic, r.degrees, r.observed, r.renewal, r.ok) for r in runs])
    statistic = xp.concatenate([xp.where(ok, value, xp.nan) for value, *_, ok in runs])
    degrees = xp.concatenate([xp.where(observed, dof, 0) for _, dof, observed, *_ in runs])
    renewal = xp.concatenate([share for *_, share, _ in runs])
    steps = int(np.count_nonzero(degrees)) if is_concrete(degrees) else len(degrees)
    if xp is np and not (steps and np.isfinite(statistic).all()):
        raise ValueError("healthy sets no threshold: it tests nothing, or the filter fails on it.")
    if is_concrete(rate) and steps < (needed := round(_FEWEST_ALARMS / np.asarray(rate).item())):
        warnings.warn(
            f"healthy has {count(steps, 'step')}, too few for a rate of {np.asarray(rate):.3g} a "
            "step: a wrong model's false alarms may be far more common. "
            f"Give {needed:,} steps or more, or raise false_alarm.",
            stacklevel=5,
        )
    return Reference(
        statistic, degrees, (degrees.astype(rate.dtype) * renewal / (2 - renewal)).sum()
    )


def calibrated(limits: Limits, reference: Reference, rate: AnyArray, is_chi_square: bool) -> Any:
    """The factor on a right model's `limits(rate)` at which healthy data alarm at that rate.

    Below the least rate that they can vouch for, it keeps the factor found at that one, so the
    threshold rises along the right model's tail and does not stop at their largest value.
    A slow statistic has few independent values, however many steps, and they seldom reach its
    tail. Such data may raise the factor, but lower it only as far as they prove.
    """
    xp, tested = reference.statistic.__array_namespace__(), reference.degrees > 0
    steps = tested.sum().astype(rate.dtype)

    def factor(rate: AnyArray) -> AnyArray:
        expected = xp.asarray(limits(rate), reference.statistic.dtype)
        ratios = reference.statistic / expected[xp.maximum(reference.degrees, 1) - 1]
        # A new value exceeds the k-th largest of N like it with probability k / (N + 1).
        k = xp.maximum(xp.floor(rate * (steps + 1)), 1).astype(reference.degrees.dtype)
        return xp.sort(xp.where(tested, ratios, 0))[-k]

    vouched = xp.maximum(rate, _FEWEST_ALARMS / xp.maximum(steps, 2 * _FEWEST_ALARMS))
    most = xp.maximum(reference.degrees.max(), 1)
    d, limit = most.astype(rate.dtype), xp.asarray(limits(rate), rate.dtype)[most - 1]
    least = _likely_factor(reference, d, limit) if is_chi_square else 1
    least = xp.where(reference.worth * rate < _FEWEST_ALARMS * d, least, 0)
    is_valid = (steps > 0) & xp.isfinite(reference.statistic).all()
    return xp.where(is_valid, xp.maximum(xp.maximum(factor(rate), factor(vouched)), least), xp.nan)


def _likely_factor(reference: Reference, d: Any, limit: Any) -> Any:
    """The factor on a chi-square `limit` with d degrees of freedom, from the statistic's mean.

    It is at least one, the right model's, until the data prove another scale. That scale is an
    estimate, so the limit is then the F distribution's, here by Bartlett's approximation.
    """
    xp, tested = reference.statistic.__array_namespace__(), reference.degrees > 0
    steps = xp.maximum(tested.sum(), 1).astype(d.dtype)
    x = xp.where(tested, reference.statistic / xp.maximum(reference.degrees, 1).astype(d.dtype), 0)
    scale = xp.maximum(x.sum() / steps, np.finfo(d.dtype).eps)
    # The size of its steps tells how slow the statistic really is: var(Δx) = 4 renewal scale² / d.
    moves = xp.where(tested[1:] & tested[:-1], xp.diff(x) / scale, 0)
    renewal = xp.minimum(d * (moves**2).sum() / steps / 4, 1)
    measured, expected = d * (1 + steps * renewal / (2 - renewal)), xp.maximum(reference.worth, d)
    # If it is much slower than it should be, the error is a bias, whose tail no scale describes.
    is_noise = _SLOWER * measured > expected
    worth = xp.where(is_noise, expected, measured)
    scaled = scale * worth / limit * xp.expm1(xp.minimum(limit / (worth + d / 2 - 1), 30))
    variance = 2 / (9 * worth)  # of the cube root of a right model's scale
    is_right = (xp.cbrt(scale) - 1 + variance) ** 2 < _PROOF**2 * variance
    return xp.where(
        is_noise, xp.where(is_right, xp.maximum(scale, 1), scaled), xp.minimum(scaled, 1)
    )
