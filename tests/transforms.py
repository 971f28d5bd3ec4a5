"""Checks that a function survives JAX's transformations, alone and nested."""

import functools
import itertools
import re
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf


def central_differences(function, x, h=1e-5):
    return np.array([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))])


def products_in(text):
    """The matrix products of a lowered program. None may be left to a GPU's default, TF32."""
    found = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert not [line for line in found if "HIGHEST" not in line]
    return found


def compile_portably(function, x):
    """Compile `function`, after checking that it lowers for accelerators with no host work."""
    traced = jax.jit(function).trace(x)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "xla_cpu" not in text
    products_in(text)
    return traced.lower().compile()


def assert_differentiable(function, x, *, hessian=True):
    """The gradient, and forward mode applied to it, agree with finite differences."""

    def derivatives(x):
        if not hessian:
            return jax.value_and_grad(function)(x), None
        return jax.jvp(jax.value_and_grad(function), (x,), (direction,))

    direction = np.random.default_rng(0).normal(size=len(x))
    compiled = compile_portably(derivatives, x)
    (_, gradient), forward = compiled(x)
    expected = central_differences(lambda x: compiled(x)[0][0], x)
    assert abs(expected).min() > 0
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8 * abs(expected).max())
    if hessian:
        np.testing.assert_allclose(forward[0], gradient @ direction, rtol=1e-10)
        expected = direction @ central_differences(lambda x: compiled(x)[0][1], x)
        np.testing.assert_allclose(forward[1], expected, rtol=1e-6, atol=1e-8 * abs(expected).max())


# The table. States, outputs, steps and parameters all number three, so a batch of three is equal
# to every other dimension at once, and a misplaced axis gives wrong numbers. Five is equal to none.
_SIZES = (3, 5)
_AXES = {"data": (None, 0), "model": (0, None), "both": (0, 0)}
_NESTINGS = ("grad outside", "jvp inside", "grad inside", "jvp outside", "vmap alone")
_A, _C = np.random.default_rng(0).normal(size=(2, 3, 3))


def matrices(theta, continuous=False):
    """The fields of a stable model that move with `theta`, three numbers near one."""
    A = 0.3 * theta[0] * _A - continuous * np.eye(3)
    return {"A": A, "C": _C, "Q": theta[1] * np.eye(3), "R": theta[2] * np.eye(3)}


def plant(theta, **changes):
    """A `Model` with three states and three outputs."""
    return kf.Model(**matrices(theta) | {"P0": 1.0} | changes)


def gappy(y):
    """y with gaps, which differ between the members of a batch."""
    return jnp.where(y > 1, jnp.nan, y)


def table(*, derivatives=True, slow=True, **rows):
    """A test for each `name=lambda theta, y: result`, with theta of shape (3,) and y of (3, 3).

    A cell takes seconds to compile, so each row runs one with `grad` outside, under JAX's strict
    rules for ranks and dtypes. `pytest -m exhaustive` runs all the others. A row that is not
    `slow` runs by default, and has a slow test that traces one cell of each other nesting.
    """
    cells = list(itertools.product(_NESTINGS if derivatives else _NESTINGS[-1:], _AXES, _SIZES))
    cells.append(("scan", "both", 3))
    cases = []
    for name, function in rows.items():
        row, draw = _Row(function, derivatives), zlib.crc32(name.encode())
        first = cells[2 * (draw % 3)]
        rest = [cell for cell in cells if cell != first]
        # Rows differ in the axes that they give each nesting, so that between them they have all.
        traced = [cells[i + (draw + i // 6) % 3 * 2 + 1] for i in range(0, len(cells) - 1, 6)]
        cases.append(pytest.param(row, [first], [], id=name, marks=[pytest.mark.slow] * slow))
        cases.append(pytest.param(row, rest, [], id=f"{name}-all", marks=pytest.mark.exhaustive))
        if not slow:
            traced += cells[-1:]
            cases.append(pytest.param(row, [], traced, id=f"{name}-more", marks=pytest.mark.slow))

    @pytest.mark.parametrize("row, run, traced", cases)
    def test(row, run, traced):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            for cell in traced:
                jax.eval_shape(functools.partial(row.nested, *cell[:2]), *_points(*cell[1:]))
            for cell in run:
                row.check(*cell)

    return test


def _points(axes, size):
    """Arguments, and a direction in which to move them."""
    rng = np.random.default_rng(1)
    shapes = [(size,) * (axis == 0) + (3,) * (i + 1) for i, axis in enumerate(_AXES[axes])]
    point = rng.uniform(0.8, 1.2, shapes[0]), rng.normal(size=shapes[1])
    return point, tuple(rng.normal(size=shape) for shape in shapes)


def _dot(gradient, direction):
    return sum(jnp.sum(g * d) for g, d in zip(gradient, direction, strict=True))


def _without_gaps(name, x):
    """Innovations and records are NaN at a gap. Any other NaN is a failure, and must show."""
    return jnp.where(jnp.isnan(x), 0, x) if name.endswith("innovation") or ".record" in name else x


class _Row:
    def __init__(self, function, derivatives):
        @jax.jit
        def loss(theta, y):
            """A random sum of the numbers in the result's public fields."""
            rng, named = np.random.default_rng(2), jax.tree.leaves_with_path(function(theta, y))
            named = [(jax.tree_util.keystr(path), x) for path, x in named]
            leaves = [_without_gaps(name, x) for name, x in named if "._" not in name]
            leaves = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
            return _dot(leaves, [rng.normal(size=x.shape) for x in leaves])

        self.loss, self.derivatives = loss, derivatives

    def nested(self, nesting, axes, point, direction):
        """Each member's value, and the sum of their slopes, weighted by their positions."""
        loss, axes = self.loss, _AXES[axes]
        batch = jax.vmap(loss, axes)
        weights = 1.0 + np.arange(len(point[axes.index(0)]))

        def forward(point, direction):
            return jax.jvp(loss, point, direction)

        def backward(point, direction):
            value, gradient = jax.value_and_grad(loss, (0, 1))(*point)
            return value, _dot(gradient, direction)

        if nesting == "vmap alone":
            return batch(*point), None
        if nesting == "jvp outside":
            values, slopes = jax.jvp(batch, point, direction)
        elif nesting.endswith("inside"):
            one = forward if nesting == "jvp inside" else backward
            values, slopes = jax.vmap(one, (axes, axes))(point, direction)
        else:
            if nesting == "scan":
                batch = lambda *point: jax.lax.map(lambda each: loss(*each), point)  # noqa: E731
            if not self.derivatives:
                return batch(*point), None
            values, pull = jax.vjp(batch, *point)
            return values, _dot(pull(weights), direction)
        return values, slopes @ weights

    def check(self, nesting, axes, size):
        """Compare a cell with a Python loop and its finite differences."""
        point, direction = _points(axes, size)

        def loop(h):
            moved = [x + h * d for x, d in zip(point, direction, strict=True)]
            pairs = list(zip(moved, _AXES[axes], strict=True))
            members = ([x if axis is None else x[i] for x, axis in pairs] for i in range(size))
            return np.array([self.loss(*member) for member in members])

        cell, expected = f"{nesting}, over {axes}, batch of {size}", loop(0)
        values, slope = jax.jit(functools.partial(self.nested, nesting, axes))(point, direction)
        assert np.all(expected != 0), "the result has no numbers"
        np.testing.assert_allclose(values, expected, 1e-9, err_msg=cell)
        if slope is not None:
            differences = (loop(1e-5) - loop(-1e-5)) / 2e-5 * (1 + np.arange(size))
            tolerance = 1e-6 * abs(differences).sum()
            np.testing.assert_allclose(slope, differences.sum(), 0, tolerance, err_msg=cell)
