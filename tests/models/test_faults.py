import io

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests.fault_problems import random_faulty_problem, stacked
from tests.oracle import joint_gaussian

PLANT = kf.Model(A=0.5 * np.eye(2), B=[[1, 2], [3, 4]], C=np.eye(3, 2), Q=1, R=1, P0=1)
ONE = {"A": 1, "Q": 0, "P0": 1, "to_state": [1, 0]}


@pytest.mark.parametrize("correlated", [True, False])
def test_augment_has_the_distribution_of_the_stacked_equations(correlated):
    fields, fault_fields, y, u = random_faulty_problem(0)
    model, faults = kf.Model(**fields), kf.Faults(**fault_fields)
    faults = faults if correlated else faults.replace(cross_Q=None, cross_P0=None)
    actual = joint_gaussian(kf.augment(model, faults), len(y), u)
    expected = joint_gaussian(stacked(model, faults, len(y)), len(y), u)
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_augment_keeps_the_kind_of_start():
    faults = kf.Faults(**ONE)
    assert_allclose(
        kf.augment(PLANT.replace(P0="stationary"), faults).P0, np.diag([4 / 3, 4 / 3, 1])
    )
    assert kf.augment(PLANT.replace(P0=None), faults).P0 is None
    partly = kf.augment(PLANT.replace(diffuse=[1, 0]), faults.replace(cross_P0=[9, 0.5]))
    assert partly.diffuse == (True, False, False)
    assert_allclose(partly.P0, [[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])


def test_bias_and_drift_enter_at_the_sensors_and_then_the_actuators():
    model = PLANT.replace(D=[[0, 5], [0, 6], [0, 7]])
    drift = kf.Faults.drift(model, sensors=[2, 0], actuators=1, Q=[1, 2, 3])
    assert_array_equal(drift.to_state, [[0, 0, 2], [0, 0, 4]])
    assert_array_equal(drift.to_output, [[0, 1, 5], [0, 0, 6], [1, 0, 7]])
    assert_array_equal([drift.A, drift.Q, drift.P0], [np.eye(3), np.diag([1, 2, 3]), 0 * drift.A])
    bias = kf.Faults.bias(PLANT, sensors=-1, P0=4)
    assert bias.to_state is None
    assert_array_equal(bias.to_output, [[0], [0], [1]])
    assert_array_equal([bias.A, bias.Q, bias.P0], [[[1]], [[0]], [[4]]])


def test_a_ramp_grows_by_its_slope():
    ramp = kf.Faults.ramp(PLANT, sensors=[0, 1], slope_P0=[1, 2], slope_Q=3, P0=4)
    assert_array_equal(np.linalg.matrix_power(ramp.A, 10) @ [1, 2, 3, 4], [31, 42, 3, 4])
    assert_array_equal([ramp.P0, ramp.Q], [np.diag([4, 4, 1, 2]), np.diag([0, 0, 3, 3])])
    assert_array_equal(ramp.to_output, np.diag([1, 1, 0, 0])[:3])


def test_a_sum_joins_constant_and_varying_faults():
    varying = kf.Faults(A=0.5, Q=np.arange(3).reshape(3, 1, 1), P0=2, to_output=[0, 1, 0], f0=7)
    both = kf.Faults(**ONE, cross_P0=[0.1, 0]) + varying
    assert_array_equal(both.Q, [np.diag([0, k]) for k in range(3)])
    assert_array_equal([both.A, both.to_state], [np.diag([1, 0.5]), np.diag([1, 0])])
    assert_array_equal(both.to_output, [[0, 0], [0, 1], [0, 0]])
    assert_array_equal(both.cross_P0, np.diag([0.1, 0]))
    assert_array_equal(both.f0, [0, 7])
    assert repr(both).startswith("Faults: 2 fault states")


def test_short_forms_keep_float32_and_can_be_traced():
    single = jax.tree.map(lambda leaf: leaf.astype("float32"), PLANT)

    @jax.jit
    def build(q):
        drift = kf.Faults.drift(single, sensors=0, Q=q)
        return kf.augment(single, drift + kf.Faults.ramp(single, actuators=1, slope_P0=q))

    whole = build(0.25)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(whole)} == {"float32"}
    assert_array_equal(np.diag(whole.Q + whole.P0), [2, 2, 0.25, 0, 0.25])


def test_the_stored_order_of_the_fields():
    order = ["A", "Q", "P0", "to_state", "to_output", "f0", "cross_Q", "cross_P0"]
    faults, other = (kf.Faults(**random_faulty_problem(seed)[1]) for seed in (0, 1))
    assert [path[0].name for path, _ in jax.tree.leaves_with_path(faults)] == order
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, faults)
    file.seek(0)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, other), faults)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"to_state": None}, "act on nothing"),
        ({"Q": [[1, 0]]}, r"Q has shape \(1, 2\), but \(1, 1\)"),
        ({"Q": -1}, "Q must be positive semi-definite"),
        ({"f0": np.nan}, "f0 must be finite"),
        ({"to_state": [1, 0, 0]}, r"faults.to_state has shape \(3, 1\), but \(2, 1\)"),
        ({"to_output": 1}, r"faults.to_output has shape \(1, 1\), but \(3, 1\)"),
        ({"A": np.ones((3, 1, 1)), "Q": np.ones((4, 1, 1))}, "as many steps as A"),
        ({"cross_Q": [0.1, 0]}, "cross_Q is too large"),
        ({"cross_P0": [2, 0]}, "cross_P0 is too large"),
        ({"R": 1}, "no field 'R'"),
    ],
)
def test_wrong_faults_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        kf.augment(PLANT, kf.Faults(**ONE).replace(**changes))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({}, "Choose where"),
        ({"sensors": 3}, "the model has 3 outputs"),
        ({"actuators": [0, -2]}, "same input twice"),
        ({"sensors": [True, False, True]}, "list of indices"),
    ],
)
def test_wrong_places_are_named(where, message):
    with pytest.raises(ValueError, match=message):
        kf.Faults.bias(PLANT, P0=1, **where)
