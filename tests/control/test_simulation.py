import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.filters.test_steady import random_model
from tests.transforms import assert_differentiable

KEY = jax.random.key(0)
A, B = np.array([[0.95, 0.1], [0, 0.8]]), np.array([0, 0.1])
MODEL = kf.Model(A=A, B=B, C=[1, 0], Q=1e-3, R=1e-2, P0=0)


def loaded(gain, noise=0.0):
    """The model with another gain, and a load that takes `0.2 / gain` of the input."""
    return MODEL.replace(B=gain * B, x_offset=-0.2 * B, Q=noise * 1e-3, R=noise * 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.7, 1.3])
def test_no_steady_error_and_no_wind_up(gain):
    design = kf.lqg(MODEL, 0.1, 1, track=0, integral_cost=0.01)

    def run(saturated_for):
        reference = np.where(np.arange(1500) < saturated_for, 100, 0.5)
        return kf.simulate_loop(
            loaded(gain), design, KEY, 1500, reference=reference, limits=(-2, 2)
        )

    short, long = run(700), run(1000)
    assert (long.u[900] == 2).all() and abs(long.u).max() == 2
    assert_allclose([long.y[-1, 0], long.u[-1, 0]], [0.5, 0.7 / gain], rtol=1e-7)
    # The input leaves its limit at once, and how long it sat there leaves no trace.
    assert long.u[1002, 0] < 2
    assert_allclose(long.y[1000:1300], short.y[700:1000], atol=1e-9)


@pytest.mark.slow
def test_a_free_input_takes_over_from_one_at_its_limit():
    model = kf.Model(A=0.8, B=[[0.2, 0.2]], C=1, Q=1e-2, R=1e-2)
    design, truth = kf.lqg(model, 1, 1, track=0), model.replace(Q=0, R=0)
    run = kf.simulate_loop(truth, design, KEY, 300, reference=3, limits=(None, [0.5, np.inf]))
    assert_allclose(run.u[-1], [0.5, 2.5], rtol=1e-8)


@pytest.mark.parametrize("track, feedthrough", [(None, False), (1, True)])
def test_the_run_obeys_the_plant_and_the_controller(track, feedthrough):
    model = random_model(kf.Model, 3).replace(P0=1)
    truth = model.replace(D=1.2 * model.D, y_offset=[1, 2], C=np.tile(model.C, (30, 1, 1)))
    design = kf.lqg(model, 1, 0.3, track=track, feedthrough=feedthrough)
    reference = None if track is None else np.sin(np.arange(30))
    run = kf.simulate_loop(truth, design, KEY, 30, reference=reference)
    opened = kf.simulate(truth, KEY, 30, run.u)
    assert_allclose(np.hstack([run.x, run.y]), np.hstack([opened.x, opened.y]), 1e-7)
    seen = run.y if track is None else np.column_stack([run.y, reference])
    x0 = design.closed_loop.x0[3:]
    assert_allclose(run.u, design.controller.simulate(seen, x0=x0), 1e-7, 1e-12)
    estimate = design.filter.observer.simulate(np.hstack([run.y, run.u]), x0=model.x0)
    assert_allclose(run.estimate, estimate, 1e-7)


@pytest.mark.slow
def test_a_nonlinear_truth_whose_output_holds_the_clipped_input():
    def f(x, u):
        return A @ jnp.tanh(x) + B * u

    truth = kf.NonlinearModel(
        f=f, h=lambda x, u: x[0] + 0.3 * jnp.sin(u), Q=1e-3, R=1e-2, x0=[0, 0], P0=0.1
    )
    design = kf.lqg(MODEL.replace(D=0.1), 1, 0.1)
    run = kf.simulate_loop(truth, design, KEY, 40, limits=(-0.1, 0.1))
    opened = kf.simulate(truth, KEY, 40, run.u)
    assert_allclose(np.hstack([run.x, run.y]), np.hstack([opened.x, opened.y]), 1e-9)
    estimate = design.filter.observer.simulate(np.hstack([run.y, run.u]))
    assert_allclose(run.u, np.clip(-estimate @ design.gain.T, -0.1, 0.1), 1e-9)
    assert 0.1 < np.mean(abs(run.u) == 0.1) < 0.9


@pytest.mark.slow
def test_the_gradient_for_the_observer_over_an_ensemble():
    def cost(logs):
        model = MODEL.replace(Q=jnp.exp(logs[:2]), R=jnp.exp(logs[2]))
        design = kf.lqg(model, 0.1, 1, track=0, integral_cost=0.01)

        def one(gain, key):
            truth = loaded(gain, noise=1)
            run = kf.simulate_loop(truth, design, key, 80, reference=0.9, limits=(-1.2, 1.2))
            return jnp.mean((run.x[:, 0] - 0.9) ** 2 + 0.1 * run.u[:, 0] ** 2)

        return jax.vmap(one)(jnp.array([0.7, 1, 1.3]), jax.random.split(KEY, 3)).mean()

    assert_differentiable(cost, np.log([1e-3, 2e-3, 1e-2]), hessian=False)


@pytest.mark.slow
def test_bad_values_under_vmap_flag_their_member_in_float32():
    single = jax.tree.map(np.float32, loaded(1, noise=1))
    design = kf.lqg(single, 1, 1, track=0)
    run = jax.vmap(
        lambda r, top: kf.simulate_loop(single, design, KEY, 9, reference=r, limits=(0, top))
    )
    batch = run(np.float32([1, np.nan, 1]), np.float32([1, 1, -1]))
    assert batch.ok.tolist() == [True, False, False] and batch.u.dtype == np.float32


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"limits": (1, -1)}, "low ≤ high"),
        ({"limits": 1}, "must be a pair"),
        ({"limits": (0, [1, 2])}, r"limits has shape \(2,\)"),
        ({"reference": np.ones(7)}, r"reference has shape \(7,\)"),
        ({"reference": np.nan}, "reference must be finite"),
        ({"truth": MODEL.replace(B=None)}, "truth has 1 output and 0 inputs"),
        ({"truth": MODEL.replace(A=1e30 * A, P0=1)}, "infinite at step 11"),
        ({"design": MODEL}, "design must be a LQG"),
        ({"steps": 10**10}, "10,000,000,000 steps need"),
    ],
)
def test_errors_name_the_cause(changes, message):
    given = {"truth": MODEL, "design": kf.lqg(MODEL, 1, 1, track=0), "key": KEY, "steps": 20}
    with pytest.raises(ValueError, match=message):
        kf.simulate_loop(**given | changes)
