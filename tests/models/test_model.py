"""What a model and a record accept, and the errors for what they do not."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf

BASE = {"A": [[1, 1], [0, 1]], "C": [[1, 0], [0, 1]], "Q": 0.1, "R": [1, 2], "P0": 1}
Y = np.array([[1, np.nan], [np.nan, np.nan], [2, 3]])


def test_short_forms():
    model = kf.Model(A=np.eye(4, dtype=int), B=[1, 2, 3, 4], C=[1, 0, 0, 0], D=2, Q=0.1, R=3)
    assert_array_equal(model.Q, 0.1 * np.eye(4))
    assert [M.shape for M in (model.B, model.C, model.D, model.R)] == [
        (4, 1),
        (1, 4),
        (1, 1),
        (1, 1),
    ]
    assert model.A.dtype == np.float64
    assert_array_equal(kf.Model(**BASE).R, np.diag([1, 2]))
    assert kf.Model(**BASE, G=[0.5, 1]).Q.shape == (1, 1)


def test_symmetry_to_round_off_is_enough():
    Q = np.array([[2, 1], [1 + 4e-16, 0.5]])
    assert kf.filter(kf.Model(**BASE | {"Q": Q}), Y).ok


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"Q": [[1, 2]]}, r"Q has shape \(1, 2\), but \(2, 2\)"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A has shape \(2, 3\), but a square"),
        ({"C": [1, 2, 3]}, r"C has shape \(3,\), but \(outputs, 2\)"),
        ({"x0": 1.0}, r"x0 has shape \(\), but \(2,\)"),
        ({"B": [1, 0], "D": np.ones((2, 2))}, r"D has shape \(2, 2\), but \(2, 1\)"),
        ({"Q": np.ones((3, 2, 2)), "R": np.ones((4, 2, 2))}, "as many steps as Q"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semi-definite"),
        ({"R": [[1, 0.5], [0, 1]]}, "R must be symmetric"),
        ({"P0": [1e6, -1e-3]}, "P0 must be positive semi-definite"),
        ({"N": 5}, "N is too large"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A must be finite, but holds NaN at index \(0, 1\)"),
        ({"A": [[1, 1], [0]]}, "A must be a rectangular array"),
        ({"A": np.eye(2) * 1j}, "A is complex"),
        ({"P0": "steady"}, "P0 must be a covariance or"),
        ({"diffuse": [True]}, "diffuse has shape"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        kf.Model(**BASE | changes)


@pytest.mark.parametrize(
    "changes, arguments, message",
    [
        ({}, {"y": Y.T}, r"y has shape \(2, 3\), but \(T, 2\)"),
        ({}, {"y": Y[:0]}, r"y has shape \(0, 2\)"),
        ({}, {"y": Y * np.inf}, "y holds infinity"),
        ({}, {"y": jax.device_put(Y * np.inf)}, "y holds infinity"),
        ({}, {"u": np.ones(3)}, "neither B nor D"),
        ({"B": [0, 1]}, {}, "u is needed"),
        ({"B": [0, 1]}, {"u": [0, np.nan, 0]}, "u must be finite"),
        ({"B": [0, 1]}, {"u": np.ones(4)}, r"u has shape \(4,\), but \(3, 1\)"),
        ({"Q": np.ones((4, 2, 2))}, {}, "one entry for each step"),
        ({"P0": None}, {}, "Give P0 a covariance"),
        ({}, {"method": "fast"}, "method must be"),
        ({}, {"fading": 0.9}, "fading must be finite and at least 1"),
        ({}, {"start": (0, 1)}, "start must be a Gaussian"),
    ],
)
def test_bad_calls(changes, arguments, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(kf.Model(**BASE | changes), **{"y": Y} | arguments)


def test_masked_arrays_and_lists_are_records():
    model, masked = kf.Model(**BASE), np.ma.masked_equal([[1, 9], [9, 9], [2, 3]], 9)
    for y in (masked, [[1, None], [None, None], [2, 3]]):
        assert_allclose(kf.filter(model, y).mean, kf.filter(model, Y).mean)


@pytest.mark.parametrize("y", [Y, Y * np.nan])
def test_wrong_values_under_a_trace(y):
    model = kf.Model(**BASE, B=[0, 1], D=[[1], [0]], N=0.01, x_offset=[0, 0], y_offset=[0, 0])
    run, u = traced_outcome, np.ones(3)
    assert run(model, y, u)[0]
    wrong = [(name, np.nan) for name in ("A", "B", "C", "D", "G", "Q", "R", "N", "x0", "P0")]
    wrong += [("x_offset", np.inf), ("y_offset", np.nan), ("Q", -1), ("R", -1), ("P0", -1)]
    for name, value in [*wrong, ("N", 9)]:
        array = np.array(getattr(model, name))
        array.flat[-1] = value
        broken = eqx.tree_at(lambda model, name=name: getattr(model, name), model, array)
        ok, likelihood = run(broken, y, u)
        assert not ok and np.isnan(likelihood), name
    assert not run(model, y, np.array([1, np.nan, 1]))[0]
    assert not run(model, Y * np.inf, u)[0]


@jax.jit
def traced_outcome(model, y, u):
    return kf.filter(model, y, u).ok, kf.log_likelihood(model, y, u)


def test_replace_checks_and_leaves_the_original():
    model = kf.Model(**BASE)
    assert model.replace(Q=2).Q[0, 0] == 2 and model.Q[0, 0] == 0.1
    with pytest.raises(ValueError, match="no field 'H'"):
        model.replace(H=1)
    with pytest.raises(ValueError, match="positive semi-definite"):
        model.replace(R=-1)


def test_errors_point_to_the_remedy():
    model = kf.Model(**BASE)
    with pytest.raises(ValueError, match=r"got a Simulation. Pass its measurements, \.y"):
        kf.filter(model, kf.Simulation(Y, Y, True))
    with pytest.raises(ValueError, match=r"\.model"):
        kf.filter(SimpleNamespace(model=model), Y)
    with pytest.raises(ValueError, match=r"model.at\(slice\(0, 3\)\)"):
        kf.filter(model.replace(Q=np.ones((4, 2, 2))), Y)
    with pytest.raises(ValueError, match="G sets the size of Q"):
        model.replace(G=[0, 1])


def test_a_zero_D_fits_any_shape():
    assert_array_equal(kf.Model(**BASE, B=np.ones((2, 3)), D=0).D, np.zeros((2, 3)), strict=True)


def test_a_batch_says_so():
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), kf.Model(**BASE))
    assert str(batch).startswith("Model: 2 states, 2 outputs, in a batch of shape (3,)")


def test_members_of_a_batch():
    def build(q):
        return kf.Model(A=np.ones((5, 1, 1)), C=1, Q=q, R=1, P0=1)

    batch = jax.vmap(build)(np.arange(4.0))
    assert eqx.tree_equal(batch[-1], build(3.0)) and len(list(batch)) == 4
    assert batch[1:3].Q.ravel().tolist() == batch[[1, 2]].Q.ravel().tolist() == [1, 2]
    pick = jax.jit(lambda i: batch[i].Q[0, 0])
    assert pick(2) == 2 and np.isnan(pick(4))
    with pytest.raises(IndexError, match=r"shape \(4,\)"):
        batch[4]
    with pytest.raises(ValueError, match="not a batch"):
        batch[0][0]
