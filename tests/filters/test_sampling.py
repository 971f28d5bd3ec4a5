import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.oracle import joint_gaussian, random_problem
from tests.transforms import gappy, plant, table

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("diffuse", [False, True])
def test_whole_paths_follow_the_dense_posterior(diffuse):
    (fields, y, u), draws = random_problem(0, steps=6), 4000
    paths = kf.sample(kf.Model(**fields, diffuse=diffuse), KEY, y, u, draws=draws)
    assert paths.shape == (draws, 6, 3)
    mean, cov = joint_gaussian(kf.Model(**fields | ({"P0": 1e7} if diffuse else {})), 6, u)
    seen = 21 + np.flatnonzero(~np.isnan(y))
    weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, :18]).T
    mean = mean[:18] + weights @ (y[~np.isnan(y)] - mean[seen])
    variances, axes = np.linalg.eigh(cov[:18, :18] - weights @ cov[seen, :18])
    # Two noises drive three states, so the paths lie in a subspace. Within it they are white.
    free, along = variances > 1e-6, (np.reshape(paths, (draws, -1)) - mean) @ axes
    assert free.sum() == 13 and abs(along[:, ~free]).max() < 1e-4
    white = along[:, free] / np.sqrt(variances[free])
    assert abs(white.mean(0)).max() < 4 / np.sqrt(draws)
    assert abs(np.cov(white.T) - np.eye(13)).max() < 5 / np.sqrt(draws)


@pytest.mark.slow
def test_an_unstable_plant_over_a_long_record_in_float32(compilations):
    model = kf.Model(**{name: np.float32(1) for name in "CQR"}, A=np.float32(1.5), diffuse=True)
    y = np.random.default_rng(0).normal(size=1000).astype("float32")
    paths, smoothed = kf.sample(model, KEY, y, draws=8), kf.smooth(model, y)
    assert paths.dtype == np.float32
    assert_allclose(np.mean((paths - smoothed.mean) ** 2 / smoothed.cov[:, 0]), 1, 0.06)
    with compilations() as found:
        short = kf.sample(model, KEY, y[:600], draws=8)
    assert not found
    assert_allclose(short[:, :500], paths[:, :500], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("keys_of", [jax.random.key, jax.random.PRNGKey])
def test_a_batch_draws_what_each_record_does_whether_or_not_its_gaps_agree(keys_of):
    def draws(Q, key, y):
        return kf.sample(kf.Model(A=0.9, C=1, Q=Q, R=1, P0=1), key, y, draws=2)

    def spread(Q, y):
        paths = jax.vmap(draws, (None, 0, 0))(Q, keys, y)
        return (paths**2).sum(), paths

    keys, y = jax.random.split(keys_of(0), 3), np.random.default_rng(0).normal(size=(3, 9))
    batch = jax.jit(jax.grad(spread, has_aux=True))
    for gaps in np.s_[:, 4], np.s_[1, 6]:
        y[gaps] = np.nan
        below, here, above = (
            np.array([draws(Q, *each) for each in zip(keys, y, strict=True)])
            for Q in 0.5 + np.array([-1e-5, 0, 1e-5])
        )
        slope, paths = batch(0.5, y)
        assert_allclose(paths, here, 1e-10)
        assert_allclose(slope, (above**2 - below**2).sum() / 2e-5, 1e-6)


@pytest.mark.slow
def test_bad_input():
    model, y = kf.Model(A=np.eye(2), C=[1, 0], Q=1, R=1, diffuse=True), np.ones(3)
    with pytest.raises(ValueError, match="do not fix the diffuse state 1"):
        kf.sample(model, KEY, y, draws=2)
    with pytest.raises(ValueError, match="draws must be a whole number"):
        kf.sample(model, KEY, y, draws=0)
    with pytest.raises(ValueError, match="key"):
        kf.sample(model, y, y, draws=2)


test_transformations = table(
    sample=lambda theta, y: kf.sample(plant(theta), KEY, gappy(y), draws=3)
)
