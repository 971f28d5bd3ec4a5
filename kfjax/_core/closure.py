"""A user's function as a pytree, so that a program compiles again only when that function changes.

JAX knows a function by its identity. A notebook that changes a global and calls again would get the
old program, and an answer to the old question; and a new lambda would compile for nothing. So the
function is traced. The arrays that it closes over are copied and become leaves, which may be traced
in their turn, and the rest is known by a digest. A program that holds a user's Python code, as a
callback or a rule for derivatives, equals no other.
"""

import copy
import dataclasses
import hashlib
import os
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike, PyTree

from kfjax._backend import pruned
from kfjax._core.arrays import is_concrete, is_key

# Rules for derivatives that are written in these folders call no code of a user's.
_LIBRARIES = (
    *(str(Path(jax.__file__).parent / "_src" / name) for name in ("nn", "numpy", "scipy")),
    f"{Path(__file__).parents[1]}{os.sep}",
)


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function, equal only to those that compute the same from the same constants."""

    jaxpr: ClosedJaxpr = dataclasses.field(compare=False)
    digest: bytes
    outputs: jax.tree_util.PyTreeDef

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr, outputs: PyTree, *, derivatives: bool = True) -> Self:
        """Without `derivatives` it will only be run, so its rules for them do not count."""
        code = ("callback", "rule", "jvp_jaxpr_fun", "bwd") if derivatives else ("callback", "rule")
        digest = hashlib.sha256(_text(jaxpr) + b"".join(_unprinted(jaxpr, code))).digest()
        return cls(jaxpr, digest, jax.tree.structure(outputs))


class Closure(eqx.Module):
    """`function`, for arguments like `example`."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    _keeps_dtypes: ClassVar[bool] = True

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        jaxpr, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        self.constants = [_as_leaf(x) for x in jaxpr.consts]
        self.program = Program.of(pruned(jaxpr), shapes)

    def __call__(self, argument: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        constants = list(map(_from_leaf, self.constants, jaxpr.consts))
        pairs = zip(jax.tree.leaves(argument), jaxpr.in_avals, strict=True)
        given = [x if jnp.result_type(x) == a.dtype else jnp.asarray(x, a.dtype) for x, a in pairs]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *given)  # type: ignore[arg-type]
        return self.program.outputs.unflatten(outputs)

    def fingerprint(self) -> bytes:
        """The same for two closures only if they compute the same."""
        if not is_concrete(self.constants):
            return uuid.uuid4().bytes
        return hashlib.sha256(self.program.digest + b"".join(map(_bytes, self.constants))).digest()


def has_effects(tree: PyTree) -> bool:
    """Does a `Closure` in this pytree print, check or call back?"""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Closure))
    return any(isinstance(node, Closure) and node.program.jaxpr.effects for node in nodes)


def _as_leaf(constant: ArrayLike) -> Array:
    """A constant as real numbers, which no one else can write to."""
    with jax.ensure_compile_time_eval():
        x = constant if isinstance(constant, jax.Array) else jax.device_put(np.array(constant))
        if is_key(x):
            return jax.random.key_data(x)
        return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x


def _from_leaf(leaf: Array, like: Array) -> Array:
    """The inverse of `_as_leaf`."""
    if is_key(like):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
    return lax.complex(leaf[0], leaf[1]) if jnp.iscomplexobj(like) else leaf


def _text(jaxpr: ClosedJaxpr) -> bytes:
    return re.sub("0x[0-9a-f]+", "", str(jaxpr)).encode()


def _unprinted(jaxpr: Any, code: tuple[str, ...]) -> Iterator[bytes]:
    """What the text leaves out: literal arrays, inner constants, jobs, and parameters of `code`."""
    operands = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    for literal in (x for x in operands if hasattr(x, "val")):
        literal.val = copy.deepcopy(literal.val)  # it may be the user's own array
        yield _bytes(literal.val)
    for equation in jaxpr.eqns:
        for name, value in equation.params.items():
            if name in code and not _is_library(value):
                yield uuid.uuid4().bytes
            if name == "job":
                value = value.jaxpr
                yield _text(value)
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from map(_bytes, getattr(inner, "consts", ()))
                    yield from _unprinted(inner, code)


def _is_library(rule: object) -> bool:
    """Is this rule known to be one of JAX's or kfjax's own?"""
    source = getattr(getattr(rule, "debug_info", None), "func_filename", None)
    return str(source).startswith(_LIBRARIES)


def _bytes(array: Array) -> bytes:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()
