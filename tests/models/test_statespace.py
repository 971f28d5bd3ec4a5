import datetime
import io

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal

import kfjax as kf

rng = np.random.default_rng(0)
A = rng.normal(size=(3, 3)) - 2 * np.eye(3)
B, C, D = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=(2, 2))
U, X0 = rng.normal(size=(20, 2)), rng.normal(size=3)
SYS = kf.StateSpace(A, B, C, D)


def test_response_equals_python_control():
    s = np.array([0, 1j, 2 - 3j])
    assert_allclose(SYS(s), np.moveaxis(control.ss(A, B, C, D)(s), -1, 0), rtol=1e-12)
    assert_allclose(SYS(1j), SYS.to_control()(1j), rtol=1e-12)
    assert_allclose(SYS(np.inf), D)


def test_held_inputs_equal_scipy():
    expected = signal.lsim(SYS.to_scipy(), U, 0.1 * np.arange(20), X0, interp=False)[1]
    assert_allclose(SYS.simulate(U, dt=0.1, x0=X0), expected, atol=1e-12)


def test_uneven_stamps_equal_an_integrator():
    times, x = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.5, 20)), [X0]
    for span, u in zip(np.diff(times), U, strict=False):
        path = integrate.solve_ivp(lambda _, x, u=u: A @ x + B @ u, (0, span), x[-1], rtol=1e-10)
        x.append(path.y[:, -1])
    assert_allclose(SYS.simulate(U, times=times, x0=X0), np.array(x) @ C.T + U @ D.T, atol=1e-5)


def test_discrete_system_equals_both_packages():
    sys = kf.StateSpace(A / 4, B, C, D, 0.5)
    assert sys.to_control().dt == sys.to_scipy().dt == 0.5
    assert_allclose(sys.simulate(U, x0=X0), signal.dlsim(sys.to_scipy(), U, x0=X0)[1], atol=1e-12)
    assert_allclose(sys.simulate(U), control.forced_response(sys.to_control(), U=U.T).outputs.T)
    with pytest.raises(ValueError, match="discrete, with dt = 0.5"):
        sys.simulate(U, dt=0.1)


def test_static_gain():
    gain = kf.StateSpace([], [], [], D)
    assert_allclose(gain([1j, 2j]), [D, D])
    assert_allclose(jax.vmap(lambda u: gain.simulate(u, dt=1.0))(U[None])[0], U @ D.T)
    assert gain.to_control().nstates == 0
    assert "0 states, 2 inputs, 2 outputs" in repr(gain)


def loss(a, u):
    sys = kf.StateSpace(-a, 1, 1, 0)
    return sys.simulate(u, dt=0.5)[-1, 0] + sys(2j)[0, 0].real


def test_transformations_and_lowering():
    def by_hand(a):
        return (1 - jnp.exp(-a)) / a + a / (a**2 + 4)

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))
    a = jnp.array([1.0, 3.0])
    assert_allclose(batched(a, jnp.ones(3)), jax.vmap(jax.value_and_grad(by_hand))(a), rtol=1e-11)
    for platform in ("cuda", "tpu"):
        text = batched.trace(a, jnp.ones(3)).lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text and "xla_cpu" not in text


def test_bad_values_under_a_trace_give_nan():
    run = jax.jit(lambda u, dt: SYS.simulate(u, dt=dt))
    assert np.isnan(run(U, -0.1)).all() and np.isnan(run(np.where(U > 1, np.nan, U), 0.1)).all()


def test_float32_stays_float32():
    sys = kf.StateSpace(*(M.astype("float32") for M in (A, B, C, D)))
    assert jax.eval_shape(sys, 1j).dtype == "complex64"
    assert jax.eval_shape(lambda u: sys.simulate(u, dt=0.1), U.astype("float32")).dtype == "float32"


def test_leaves_are_stored_in_order():
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, SYS)
    file.seek(0)
    for matrix in (A, B, C, D):
        assert_allclose(np.load(file), matrix)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.StateSpace(B, B, C, D), r"A has shape \(3, 2\)"),
        (lambda: kf.StateSpace(A, C, C, D), r"B has shape \(2, 3\)"),
        (lambda: kf.StateSpace(A, B, C, 1), r"D has shape \(\), but \(2, 2\)"),
        (lambda: kf.StateSpace([], B, [], D), "as A is empty"),
        (lambda: kf.StateSpace(np.nan, 1, 1, 0), "A must be finite"),
        (lambda: kf.StateSpace(1, 1, 1, 0, -1), "dt must be positive"),
        (lambda: SYS("s"), "s must be a number"),
        (lambda: SYS.simulate(U), "either the step dt or"),
        (lambda: SYS.simulate(U.T, dt=1), r"inputs has shape \(2, 20\)"),
        (lambda: SYS.simulate(U * np.nan, dt=1), "inputs must be finite"),
        (lambda: SYS.simulate(U, dt=1, x0=[1, 2]), r"x0 has shape \(2,\)"),
        (lambda: SYS.simulate(U, times=[0, 1]), r"times has shape \(2,\)"),
        (lambda: SYS.simulate(U, times=-np.arange(20)), "must be increasing"),
        (lambda: kf.StateSpace(-A, B, C, D).simulate(U, dt=100.0), "unstable"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_duration_counts_in_seconds():
    durations = pd.Timedelta("100ms"), datetime.timedelta(seconds=0.1), np.timedelta64(100, "ms")
    for dt in (*durations, pd.offsets.Milli(100)):
        assert kf.StateSpace(0.5, 1, 1, 0, dt).dt == 0.1


def test_conversion_can_set_the_sample_time():
    discrete = kf.StateSpace(0.5, 1, 1, 0, dt=1)
    assert discrete.to_control(dt=0.1).dt == discrete.to_scipy(dt=0.1).dt == 0.1
    with pytest.raises(ValueError, match="is continuous"):
        kf.StateSpace(0.5, 1, 1, 0).to_scipy(dt=0.1)
