import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax.__main__ import FLOW

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

PUBLISHED = np.array([1469.1, 15099])
ERRORS = np.array([1280.4, 3145.5])  # statsmodels'


def from_logs(p):
    return kf.Model(A=1, C=1, Q=jnp.exp(p["q"]), R=jnp.exp(p["r"]), diffuse=True)


@pytest.mark.parametrize(("q", "r"), [(0, 0), (30, 30), (0, -40), (-40, 0), (30, -20)])
def test_logarithms_do_not_strand_on_a_plateau(q, r):
    fit = kf.fit_parameters(from_logs, {"q": q, "r": r, "note": "kept"}, FLOW)
    assert fit.params["note"] == "kept"
    assert_allclose(np.exp([fit.params["q"], fit.params["r"]]), PUBLISHED, 1e-4)
    errors = fit.standard_errors()
    assert_allclose([errors["q"], errors["r"]], ERRORS / PUBLISHED, 1e-3)


def test_a_second_fit_compiles_nothing(compilations):
    kf.fit_parameters(from_logs, {"q": 0, "r": 0, "note": "kept"}, FLOW)
    with compilations() as compiled:
        kf.fit_parameters(from_logs, {"q": 1.5, "r": np.float64(2), "note": "kept"}, FLOW / 2)
    assert not compiled


def test_a_result_can_be_pickled():
    fit = kf.fit_parameters(lambda p: from_logs(p), {"q": 0, "r": 0, "note": "kept"}, FLOW)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_summary_in_the_users_names_and_units():
    fit = kf.fit_parameters(from_logs, {"q": 0, "r": 0, "note": "kept"}, FLOW)
    peer = sm.tsa.UnobservedComponents(FLOW, "llevel", use_exact_diffuse=True)
    peer = peer.smooth(PUBLISHED[::-1], cov_type="approx")
    assert list(fit.summary().to_frame().index) == ["q", "r"]
    summary = fit.summary(lambda p: {"flow²": jnp.exp(jnp.array([p["r"], p["q"]]))}, level=0.9)
    frame = summary.to_frame()
    assert list(frame.index) == ["flow²[0]", "flow²[1]"]
    assert_allclose(frame["std error"], peer.bse, 1e-3)
    assert_allclose(frame[["lower", "upper"]], peer.conf_int(0.1), 2e-3)
    assert_allclose([fit.aic, fit.bic], np.array([4, 2 * np.log(100)]) - 2 * peer.llf)
    assert f"AIC {fit.aic:.2f}" in summary
    assert "90% from" in repr(summary)
    with pytest.raises(ValueError, match="level must"):
        fit.summary(level=95)


def test_an_optimiser_sees_the_users_own_pytree():
    only_r = optax.partition({"q": optax.set_to_zero(), "r": optax.adam(0.1)}, {"q": "q", "r": "r"})
    start = {"q": np.log(1469.17), "r": 9.0}
    fit = kf.fit_parameters(from_logs, start, FLOW, optimizer=only_r)
    assert fit.params["q"] == start["q"]
    assert_allclose(fit.model.R, 15099, 2e-3)


def from_variances(p):
    return kf.Model(A=1, C=1, Q=p[0], R=p[1] + p[2], diffuse=True)


@pytest.mark.parametrize("start", [(1, 1, 0), (1e-3, 1e7, 0)])
def test_invalid_models_are_a_barrier_and_redundancy_shows(start):
    fit = kf.fit_parameters(from_variances, start, FLOW)
    assert_allclose([fit.model.Q.item(), fit.model.R.item()], PUBLISHED, 1e-4)
    assert_allclose(fit.standard_errors(), [ERRORS[0], np.inf, np.inf], 1e-3)
    assert list(fit.summary().to_frame().note) == ["", "not determined", "not determined"]


def test_a_network_too_large_for_a_hessian(capsys, monkeypatch):
    # With no state to speak of, the best network is least squares.
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 130)) * np.geomspace(1, 10, 130)
    y = features @ rng.normal(size=130) + rng.normal(size=400)
    layers = [eqx.nn.Linear(130, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.negative)]

    def build(network):
        return kf.Model(A=0, C=1, Q=0, R=1, P0=0, y_offset=jax.vmap(network)(features))

    fit = kf.fit_parameters(build, eqx.nn.Sequential(layers), y, progress=False)
    best = np.linalg.lstsq(np.c_[features, np.ones(400)], y)[0]
    assert_allclose(-fit.params[0].weight[0], best[:-1], atol=1e-5)
    assert len(repr(fit).splitlines()) < 8
    monkeypatch.setattr("kfjax._core.progress._PATIENCE", 0)
    design = np.c_[features, np.ones(400)]
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(fit.standard_errors()[0].weight[0], errors[:-1], 1e-5)
    assert capsys.readouterr().err == ""
    stored = pickle.loads(pickle.dumps(fit._deferred))
    assert_allclose(stored.uncertainty.errors()[0].weight[0], errors[:-1], 1e-5)


@pytest.mark.parametrize(
    ("build", "params", "message"),
    [
        (lambda p: p, 1.0, r"build\(params\) must be a Model"),
        (from_logs, {"q": np.nan, "r": 0}, r"params\['q'\] must be finite"),
        (from_logs, {}, "no numbers"),
        (jax.vmap(from_logs), {"q": np.ones(2), "r": np.ones(2)}, "batch.*tune_parameters"),
        (from_variances, (-1, 1, 0), "Q must be positive semi-definite"),
    ],
)
def test_bad_arguments(build, params, message):
    with pytest.raises(ValueError, match=message):
        kf.fit_parameters(build, params, FLOW)


def test_a_parameter_on_its_bound_has_no_standard_error():
    def build(p):
        return kf.Model(A=1, C=1, Q=p["q"], R=p["r"], diffuse=True)

    def fitted(most):
        bounds = {"q": (0, most), "r": (0, None)}
        return kf.fit_parameters(build, {"q": 0, "r": 1}, FLOW, bounds=bounds)

    free, held = fitted(1e5), fitted(500)
    assert_allclose([free.params["q"], free.params["r"]], PUBLISHED, 1e-4)
    assert_allclose(list(free.standard_errors().values()), ERRORS, 1e-3)
    assert not any(free.on_bound.values())
    frozen = kf.fit(build({"q": 500, "r": 1}), FLOW, free="R")
    assert held.params["q"] == 500
    assert held.on_bound == {"q": True, "r": False}
    assert_allclose(held.params["r"], frozen.model.R.item(), 1e-5)
    errors = [np.nan, frozen.standard_errors()["R"].item()]
    assert_allclose(list(held.standard_errors().values()), errors, 1e-3, equal_nan=True)
    assert list(held.summary().to_frame().note) == ["on a bound", ""]
    assert "depends on a bound" in held.summary(lambda p: p["q"] / p["r"])
    assert pickle.loads(pickle.dumps(held)).summary() == held.summary()


@pytest.mark.parametrize(("offset", "verdict"), [(1.3, "did not converge"), (0.5, None)])
def test_a_kink_is_named_if_the_fit_ends_on_it(offset, verdict, recwarn):
    def build(p):
        mean = jnp.interp(p["a"], jnp.arange(3.0), jnp.array([0.0, 1, 0]))
        return kf.Model(A=0, C=1, Q=0, R=jnp.exp(p["r"]), P0=0, y_offset=mean)

    y = offset + np.random.default_rng(0).normal(size=50)
    fit = kf.fit_parameters(build, {"a": 0.3, "r": 0}, y)
    if verdict is None:
        assert_allclose(fit.standard_errors()["a"], y.std() / np.sqrt(50), 1e-4)
        assert not fit.message
    else:
        assert_allclose(fit.params["a"], 1, 1e-4)
        assert verdict in str(recwarn.pop(RuntimeWarning).message)
        assert "kink" in fit.summary()
        with pytest.raises(ValueError, match="kink of build, where the slope for a jumps"):
            fit.standard_errors()
