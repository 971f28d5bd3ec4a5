"""Ensembles, intervals and comparisons."""

import functools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import kfjax as kf

KEY, STEPS = jax.random.key(0), 5
LEVEL = kf.Model(A=0.9, C=1, Q=1, R=2, P0=1)
DESIGNS = {"deaf": LEVEL.replace(R=20), "right": LEVEL}
STARTS = np.array([-6.0, 0, 1])
BATCH = jax.vmap(lambda x0: LEVEL.replace(x0=x0))(STARTS)


def exact(design, *truths):
    errors = [kf.mean_square_error(design, truth, STEPS)[..., 0] for truth in truths]
    return np.mean(errors, axis=0)


@pytest.fixture(scope="module")
def comparison():
    return kf.compare(LEVEL, DESIGNS, KEY, runs=2000, steps=STEPS)


@pytest.mark.slow
def test_intervals_cover_the_exact_error_at_their_rate():
    plants = [LEVEL.replace(x0=x0) for x0 in STARTS]
    errors, covered = {name: exact(design, *plants) for name, design in DESIGNS.items()}, []
    for key in jax.random.split(KEY, 250):
        found = kf.compare(BATCH, DESIGNS, key, runs=120, steps=STEPS, confidence=0.9)
        low, high = np.moveaxis(found.studies["deaf"].mse_band, 2, 0)
        _, below, above = found.difference("deaf", "right")
        row = found.to_frame().loc["right"]
        covered.append(
            [
                np.mean((low < errors["deaf"]) & (errors["deaf"] < high)),
                below < np.mean(errors["deaf"] - errors["right"]) < above,
                row.low < errors["right"].mean() < row.high,
            ]
        )
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.04)


@pytest.mark.slow
def test_run_i_takes_member_i_modulo_the_size():
    known = BATCH._with(Q=0 * BATCH.Q, P0=0 * BATCH.P0)
    for runs in (1, 2, 7, 17):
        study = kf.monte_carlo(known, LEVEL.replace(P0=0, Q=0), KEY, runs=runs, steps=1, chunk=1)
        assert_allclose(study.bias, np.resize(STARTS, runs).mean())


@pytest.mark.slow
@pytest.mark.parametrize("linear", [True, False])
def test_a_function_draws_a_plant_for_each_run(linear):
    def plant(key):
        x0 = 3 * jax.random.normal(key)
        if linear:
            return LEVEL.replace(x0=x0)
        return kf.NonlinearModel(f=lambda x, u: 0.9 * x, h=lambda x, u: x, Q=1, R=2, P0=1, x0=x0)

    study = kf.monte_carlo(plant, LEVEL, KEY, runs=20_000, steps=STEPS)
    assert_allclose(study.mse, exact(LEVEL, LEVEL.replace(P0=10)), 0.04)


def test_the_table_and_the_frames(comparison):
    frame, study = comparison.to_frame(), comparison.studies["deaf"]
    assert list(frame.index) == [row.split()[0] for row in repr(comparison).splitlines()[2:]]
    assert list(frame.index) == ["right", "deaf"]
    mean, low, high = comparison.difference("deaf", "right")
    assert_allclose(mean, study.mse.mean() - comparison.studies["right"].mse.mean())
    assert_allclose(frame.loc["deaf", ["mse", "excess"]], [study.mse.mean(), mean])
    assert 0 < high - low < frame.high["deaf"] - frame.low["deaf"]
    assert_allclose(study.to_frame(names="level").level_mse_high, study.mse_band[:, 0, 1])
    with pytest.raises(ValueError, match="No design is named 'blind'"):
        comparison.difference("blind", "right")


def test_the_plot_has_each_error_and_its_claim(comparison):
    lines = kf.plot.errors(comparison, ax=Figure().subplots()).lines
    for (name, study), error, claim in zip(
        comparison.studies.items(), lines[:4:2], lines[1::2], strict=True
    ):
        assert error.get_label() == name
        assert_allclose(error.get_ydata() ** 2, study.mse[:, 0])
        assert_allclose(claim.get_ydata() ** 2, study.variance[:, 0])


@pytest.mark.slow
def test_each_design_has_its_own_filter_and_the_same_records(comparison):
    designs = {"smoother": LEVEL, "filter": (LEVEL, kf.filter)}
    found = kf.compare(LEVEL, designs, KEY, runs=2000, steps=STEPS, filter=kf.smooth)
    assert_allclose(found.studies["filter"].mse_band, comparison.studies["right"].mse_band, 1e-10)
    assert found.difference("smoother", "filter").high < 0


@pytest.mark.slow
@pytest.mark.parametrize("gate", [None, kf.Gate(1e-9)])
def test_a_variance_below_the_states_own_rounding_is_not_tested(gate):
    A, u = np.float32([[0.9, 0.1], [0, 0.5]]), np.sin(np.arange(60, dtype="f4") / 3)
    model = kf.Model(A=A, B=[0, 0.5], C=[1, 0], Q=[0.01, 0], R=0.01, P0=0.01)
    filter = functools.partial(kf.filter, robust=gate)
    study = kf.monte_carlo(model, model, KEY, runs=4000, steps=60, u=u, filter=filter)
    assert study.nees.dtype == np.float32
    assert_allclose(study.nees, study.nees_band.mean(1), 0.1)
    assert_allclose([study.nees[0], study.nees[-1]], [2, 1], 0.1)


@pytest.mark.parametrize(
    ("truth", "designs", "message"),
    [
        (LEVEL, [LEVEL], "designs must be a dict"),
        (LEVEL, {"a": LEVEL, "b": (LEVEL, "wiener")}, r"filter must be a function.*designs\['b'\]"),
        (LEVEL, {"a": LEVEL, "b": BATCH}, r"design is a batch.*designs\['b'\]"),
        (lambda key: 3, DESIGNS, "truth must be a Model"),
        (jax.tree.map(lambda leaf: leaf[None], BATCH), DESIGNS, "for a batch of plants"),
        pytest.param(
            BATCH._with(Q=BATCH.Q.at[1].set(-1)), DESIGNS, "not valid", marks=pytest.mark.slow
        ),
    ],
)
def test_bad_input(truth, designs, message):
    with pytest.raises(ValueError, match=message):
        kf.compare(truth, designs, KEY, runs=120, steps=STEPS)
