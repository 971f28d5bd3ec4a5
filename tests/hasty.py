"""Import `hasty` into a test module whose time goes on compiling programs that run only once."""

import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def hasty():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
