"""Where arrays live: a plain call works beside its data, and its results own their memory."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from kfjax._core.arrays import Tree, is_concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_spread(array: object) -> bool:
    """Is this a concrete array on several devices?"""
    return isinstance(array, jax.Array) and array.sharding.num_devices > 1


def holder(*trees: PyTree) -> Any:
    """The one device that the user has put any of these arrays on, or None."""
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array) and is_concrete(x))
    return next((x.device for x in arrays if x.committed and not is_spread(x)), None)


def beside(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Run on the device that holds this argument, even if its arrays pass through NumPy."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        names = inspect.signature(function).parameters

        @functools.wraps(function)
        def wrapped(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            device = holder(dict(zip(names, args, strict=False), **keywords).get(name))
            if device in (None, jax.default_device.value or jax.local_devices()[0]):
                return function(*args, **keywords)  # to name the default would compile all anew
            with jax.default_device(device):
                return function(*args, **keywords)

        return wrapped

    return decorate


def through_host(change: Callable[[Any], Any], array: Any) -> Any:
    """`change(array)`, on the host if that can read it: a device would compile for each length."""
    if not isinstance(array, jax.Array) or not is_concrete(array) or is_spread(array):
        return change(array)
    with jax.ensure_compile_time_eval():
        return jax.device_put(change(np.asarray(array)), holder(array))


def _is_local(array: object) -> bool:
    return isinstance(array, jax.Array) and is_concrete(array) and array.is_fully_addressable


def copied(given: Tree, result: PyTree) -> Tree:
    """Copies of what the user gave, which donating a concrete result would otherwise delete."""
    if not is_concrete(result):
        return given
    if isinstance(given, dict) and type(given) is dict:  # whose keys JAX would sort
        return cast(Tree, {name: copied(value, result) for name, value in given.items()})
    arrays, rest = eqx.partition(given, _is_local)
    return eqx.combine(jax.device_put(arrays, may_alias=False), rest)
