"""What users stored keeps opening. The files in `stored/` are never written again."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests.release import second_format

STORED = Path(__file__).with_name("stored")


def square(k):
    return [[k, 0.25], [0.25, k + 0.5]]


MODEL = {name: square(k) for k, name in enumerate("ABCDGQR", 2)} | {"N": square(1)}
MODEL |= {"x_offset": [9, 10], "y_offset": [11, 12], "x0": [13, 14], "P0": square(15)}
FAULTS = {name: square(k) for k, name in enumerate(["A", "Q", "P0", "to_state", "to_output"], 3)}
FAULTS |= {"f0": [8, 9], "cross_Q": square(1), "cross_P0": square(2)}
FULL = {
    "Model": MODEL,
    "ContinuousModel": MODEL,
    "Faults": FAULTS,
    "StateSpace": {name: square(k) for k, name in enumerate("ABCD", 1)},
}
# These use the static fields, and leave arrays out.
SPARSE = {
    "Model": {"A": np.diag([1, 0.5]), "C": [1, 1], "Q": 2, "R": np.full((3, 1, 1), 4.0)}
    | {"P0": "stationary", "diffuse": [True, False]},
    "ContinuousModel": {"A": -1, "C": 1, "Q": 2, "R": 3, "diffuse": True, "sampled": True},
    "Faults": {"A": 1, "Q": 2, "P0": 3, "to_output": [1, 4]},
    "StateSpace": {"A": 0.5, "B": 1, "C": 2, "D": 0, "dt": 0.1},
}


@pytest.mark.parametrize("kind", FULL)
def test_equinox_files_keep_opening(kind):
    fields = FULL[kind]
    original = getattr(kf, kind)(**fields)
    assert [path[0].name for path, _ in jax.tree.leaves_with_path(original)] == list(fields)
    blank = jax.tree.map(jnp.zeros_like, original)
    loaded = eqx.tree_deserialise_leaves(STORED / f"{kind}.eqx", blank)
    for name, value in fields.items():
        assert_array_equal(getattr(loaded, name), value)


@pytest.mark.parametrize("kind", FULL)
def test_pickles_keep_opening(kind):
    loaded = pickle.loads((STORED / f"{kind}.pickle").read_bytes())
    for thing, fields in zip(loaded, (FULL[kind], SPARSE[kind]), strict=True):
        assert eqx.tree_equal(thing, getattr(kf, kind)(**fields))
        assert eqx.tree_equal(jax.jit(lambda thing: thing)(thing), thing)
        assert repr(thing) == repr(getattr(kf, kind)(**fields))


@pytest.mark.parametrize("kind", FULL)
def test_saved_files_keep_opening(kind):
    for name, fields in (("full", FULL[kind]), ("sparse", SPARSE[kind])):
        assert eqx.tree_equal(kf.load(STORED / f"{kind}-{name}.npz"), getattr(kf, kind)(**fields))


SECOND = STORED / "38ea82e"

# Log-likelihoods of `second_format.Y`, as that release gave them.
LIKELIHOODS = {"sum": -23.248223281584433, "regression": -20.020968040021035}
LIKELIHOODS |= {"motion": -19.496150433338922, "extended": -41.30261761346338}
LIKELIHOODS |= {"module": -17.4090428346715, "unscented": -40.02904558692938}


def assert_same(loaded, built):
    assert type(loaded) is type(built)
    for old, new in zip(jax.tree.leaves(loaded), jax.tree.leaves(built), strict=True):
        assert_allclose(old, new, rtol=1e-12, atol=1e-15)


def test_files_of_parts_ramps_and_batches_keep_opening():
    for name, built in second_format.linear().items():
        assert_same(loaded := kf.load(SECOND / f"{name}.npz"), built)
        if name in LIKELIHOODS:
            assert_allclose(kf.log_likelihood(loaded, second_format.Y), LIKELIHOODS[name])


def test_pickles_of_parts_and_nonlinear_models_keep_working():
    loaded, y = pickle.loads((SECOND / "models.pickle").read_bytes()), second_format.Y
    for name, built in (second_format.linear() | second_format.nonlinear()).items():
        assert_same(loaded[name], built)
        if name in LIKELIHOODS:
            assert_allclose(kf.log_likelihood(loaded[name], y), LIKELIHOODS[name])
    ode = second_format.nonlinear()["ode"]
    assert_allclose(kf.filter(loaded["ode"], y).mean, kf.filter(ode, y).mean, atol=1e-5)
    assert loaded["sum"].share(kf.smooth(loaded["sum"], y), "seasonal").mean.shape[0] == len(y)


def test_a_pickled_belief_continues_its_record():
    belief = pickle.loads((SECOND / "belief.pickle").read_bytes())  # after the readings 1 and 2
    model = kf.Model(A=1, C=1, Q=1, R=1, P0=1)
    expected = kf.filter(model, [1, 2, 3]).mean[-1]
    assert_allclose(jax.jit(kf.update)(model, belief, 3.0).mean, expected)
    assert_allclose(kf.update(model, belief, 3.0, robust=kf.Gate()).mean, expected)
