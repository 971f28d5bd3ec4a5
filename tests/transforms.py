"""Checks that a scalar function of a vector survives JAX's transformations."""

import jax
import numpy as np


def central_differences(function, x, h=1e-5):
    return np.array([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))])


def compile_portably(function, x):
    """Compile `function`, after checking that it lowers for accelerators with no host work."""
    traced = jax.jit(function).trace(x)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "xla_cpu" not in text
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
