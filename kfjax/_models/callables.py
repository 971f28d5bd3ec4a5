"""Checks on the functions that a nonlinear model is given."""

import numpy as np

from kfjax._core.arrays import shape_error
from kfjax._models.functions import Function, OfState, Traced


def _signature(name: str) -> str:
    return "project(x)" if name == "project" else f"{name}(x, u)"


def checked_function(name: str, function: object) -> Function | Traced:
    """The argument f, h, G or project, as a pytree."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, {_signature(name)}, not {function!r}.")
    if isinstance(function, Function | Traced):
        return function
    return Function(OfState(function) if name == "project" else function)


def trace(name: str, function: Function | Traced, n: int, inputs: int, dtype: np.dtype) -> Traced:
    """The function as a program for n states, or an error that says how it was called."""
    try:
        return function.traced(n, inputs, dtype)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        given = f"u of shape ({inputs},)" if inputs else "u = None, as no input was given"
        given = ". It must" if name == "project" else f" and {given}. It must take both, and"
        raise ValueError(
            f"{_signature(name)} fails for x of shape ({n},){given} be written in jax.numpy. "
            f"{type(error).__name__}: {error}"
        ) from error


def require_results(traced: dict[str, Traced], n: int, m: int, q: int) -> None:
    """Raise unless the functions' results fit n states, m outputs and q noises."""
    fits = {
        "f": ((n,), "x0"),
        "h": ((m,), "R"),
        "G": ((n, q), "x0 and Q"),
        "project": ((n,), "x0"),
    }
    for name, function in traced.items():
        (shape, like), found = fits[name], function.shape
        if found + (1,) * (len(shape) - len(found)) != shape:
            raise shape_error(_signature(name), found, f"{shape}, to fit {like},")
