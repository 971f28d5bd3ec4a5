"""What is known of δ, and the infinite covariances that go with what is not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._core.arrays import where
from kfjax._engine.updates import Affine, Columns, Covariance, affine
from kfjax._linalg.small import epsilon, mm, snap

# A sum that cancels to this power of eps of its terms is zero. It allows for many steps' errors.
CANCELLED = 0.7


class DiffusePosterior(NamedTuple):
    """A belief about δ, with covariance `U U' + ∞ V V'`."""

    mean: Float[Array, "diffuse 1"]
    U: Float[Array, "diffuse diffuse"]
    V: Float[Array, "diffuse diffuse"]  # its columns are orthonormal or zero
    D: Float[Array, "state diffuse"]  # what V has become in the state

    def mean_of(self, columns: Affine | Columns) -> Float[Array, "state 1"]:
        """The expected value of columns that are a function of δ."""
        value, slope = affine(columns)
        return value + mm(slope, self.mean)

    def root_of(self, columns: Affine | Columns) -> Float[Array, "state diffuse"]:
        """A factor of their covariance, as far as it is finite."""
        return mm(affine(columns).slope, self.U)

    def cov_of(self, columns: Affine | Columns, cov: Covariance) -> Covariance:
        """The finite part of a covariance, from its value for a known δ."""
        F = self.root_of(columns)
        return cov + mm(F, F.T)

    def still_open(self, V: Float[Array, "diffuse diffuse"]) -> Float[Array, "state diffuse"]:
        """D, for the directions V that later data leave open."""
        return exact_product(self.D, exact_product(self.V.T, V))


class Start(NamedTuple):
    """What a whole record says of δ, and the innovations' share of -2 log-likelihood."""

    posterior: DiffusePosterior
    deviance: Float[Array, ""]  # NaN if the precision cannot decide what the record fixes


def with_infinity(cov: Array, left: Array, right: Array) -> Array:
    """`cov + ∞ left right'`."""
    weight = exact_product(left, right.T)
    return where(abs(weight) > 0, jnp.sign(weight) * jnp.inf, cov)


def exact_product(A: Array, B: Array) -> Array:
    """A product with zero wherever its terms cancel to round-off. It has no derivative."""
    A, B = lax.stop_gradient((A, B))
    product = mm(A, B)
    return snap(product, abs(product) <= epsilon(A) ** CANCELLED * mm(abs(A), abs(B)))
