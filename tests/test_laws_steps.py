"""Laws of the filters whose steps see the data, and of single steps: what changes no result.

Each filter runs on a seeded linear plant with spikes, gaps and a jump, so that one plant can be
shifted, scaled and reordered for all of them.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf

pytestmark = pytest.mark.slow

STEPS, GATE, SWITCH = 24, kf.Gate(), np.array([[0.9, 0.1], [0.3, 0.7]])


def problem(seed):
    """A plant's fields, and a record. `bend` is the size of the nonlinear part of each reading."""
    rng = np.random.default_rng(seed)
    fields = {"A": np.array([[0.9, 0.3], [-0.2, 0.8]]), "C": rng.normal(size=(3, 2))}
    fields |= {"Q": rng.uniform(0.05, 0.2, 2), "R": rng.uniform(0.5, 2, 3), "P0": np.full(2, 30.0)}
    fields |= {"x0": rng.normal(size=2), "y_offset": np.zeros(3), "bend": np.full(3, 0.5)}
    y = rng.normal(size=(STEPS, 3)) + 40 * (rng.random((STEPS, 3)) < 0.08)
    y[10:, 0] += 15
    return fields, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def linear(fields):
    return kf.Model(**{name: value for name, value in fields.items() if name != "bend"})


def nonlinear(fields, **options):
    A, C, offset, bend = (jnp.asarray(fields[name]) for name in ("A", "C", "y_offset", "bend"))
    return kf.NonlinearModel(
        f=lambda x, u: A @ x,
        h=lambda x, u: C @ x + bend * jnp.tanh(C @ x / bend / 4) + offset,
        **{name: fields[name] for name in ("Q", "R", "x0", "P0")},
        **options,
    )


def filtered(robust):
    def run(model, y, start=None):
        result = kf.filter(model, y, robust=robust, start=start)
        return result.mean, result.next

    return run


def mixed(model, y, start=None):
    settings = {} if start else {"transition": SWITCH, "robust": GATE}
    result = kf.imm_filter([model, model.replace(Q=30 * model.Q)], y, start=start, **settings)
    return result.mean, result.next


def stepped(robust):
    def run(model, y, start=None):
        belief, means = start or kf.Gaussian(model.x0, model.P0), []
        for k in range(len(y)):
            belief = kf.update(model, belief, getattr(y, "iloc", y)[k], robust=robust)
            means.append(belief.mean)
            belief = kf.predict(model, belief)
        return np.array(means), belief

    return run


FILTERS = {
    "iterated EKF": (lambda fields: nonlinear(fields, iterations=3), filtered(None)),
    "gated UKF": (lambda fields: nonlinear(fields, linearization="unscented"), filtered(GATE)),
    "gate": (linear, filtered(GATE)),
    "IMM": (linear, mixed),
    "steps": (linear, stepped(None)),
    "gated steps": (linear, stepped(GATE)),
}


def law(test):
    seeded = settings(max_examples=4)(given(seed=st.integers(0, 1000))(test))
    return pytest.mark.parametrize(("build", "run"), FILTERS.values(), ids=FILTERS)(seeded)


def assert_same(actual, expected):
    assert_allclose(actual, expected, 1e-7, 1e-7)


@law
def test_an_offset_that_is_also_in_the_data(build, run, seed):
    (fields, y), offset = problem(seed), np.array([1e4, -300, 7])
    moved = build(fields | {"y_offset": offset})
    assert_same(run(moved, y + offset)[0], run(build(fields), y)[0])


@law
def test_a_change_of_units(build, run, seed):
    (fields, y), s, t = problem(seed), np.array([1e3, 1e-2]), np.array([1e-3, 50, 1e4])
    factors = {"A": s[:, None] / s, "C": t[:, None] / s, "Q": s**2, "P0": s**2, "x0": s}
    factors |= {"R": t**2, "y_offset": t, "bend": t}
    scaled = build({name: value * factors[name] for name, value in fields.items()})
    assert_same(run(scaled, y * t)[0] / s, run(build(fields), y)[0])


@law
def test_a_cut_into_pieces(build, run, seed):
    fields, y = problem(seed)
    model, whole = build(fields), run(build(fields), y)[0]
    for cut in 1, 12:  # while the start is unchecked, and amid the refusals after the jump
        first, belief = run(model, y[:cut])
        assert_same(np.vstack([first, run(model, y[cut:], belief)[0]]), whole)


@law
def test_replace_with_the_same_values_and_a_data_frame(build, run, seed):
    fields, y = problem(seed)
    model = build(fields)
    same = model.replace(**{name: getattr(model, name) for name in ("Q", "R", "x0", "P0")})
    frame = pd.DataFrame(y, pd.date_range("2020-01-01", periods=STEPS), list("abc"))
    assert_same(run(same, frame)[0], run(model, y)[0])


@law
def test_the_order_of_sensors(build, run, seed):
    (fields, y), order = problem(seed), [2, 0, 1]
    other = fields | {name: fields[name][order] for name in ("C", "R", "y_offset", "bend")}
    assert_same(run(build(other), y[:, order])[0], run(build(fields), y)[0])


@given(seed=st.integers(0, 1000))
def test_the_order_of_models(seed):
    fields, y = problem(seed)
    models = [linear(fields), linear(fields | {"Q": 30 * fields["Q"]})]
    one = kf.imm_filter(models, y, transition=SWITCH, robust=GATE)
    other = kf.imm_filter(models[::-1], y, transition=SWITCH[::-1, ::-1], robust=GATE)
    assert_same(other.mean, one.mean)
    assert_same(other.probabilities[:, ::-1], one.probabilities)


@given(seed=st.integers(0, 1000))
def test_single_steps_and_a_record_continue_each_other(seed):
    fields, y = problem(seed)
    model, runs = linear(fields), (filtered(GATE), stepped(GATE))
    for first, second in runs, runs[::-1]:
        start, belief = first(model, y[:12])
        assert_same(np.vstack([start, second(model, y[12:], belief)[0]]), runs[0](model, y)[0])
