"""Laws that need no oracle, for every filter, method and option that they apply to.

Each variant compiles once, and Hypothesis then draws models and records of the same shapes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf

N, M, STEPS = 3, 2, 24
seeds = given(seed=st.integers(0, 2**31))


def draw(seed, spikes=False):
    """The fields of a stable model, and a record with gaps. Nothing observes the last state."""
    rng = np.random.default_rng(seed)
    A, C = np.diag([0, 0, 0.9]), np.zeros((M, N))
    A[:2, :2], C[:, :2] = 0.9 * np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=(M, 2))
    fields = {"A": A, "C": C + np.eye(M, N), "x0": rng.normal(size=N)}
    sizes = {"Q": N, "R": M, "P0": N}
    fields |= {name: np.diag(rng.uniform(0.5, 2, size)) for name, size in sizes.items()}
    fields |= {"x_offset": np.zeros(N), "y_offset": np.zeros(M)}
    y = np.where(rng.random((STEPS, M)) < 0.15, np.nan, rng.normal(size=(STEPS, M)))
    y[:2] = rng.normal(size=(2, M))
    if spikes:
        y[[11, 13, 20], [0, 1, 0]] = 100, -80, 300
    return fields, y


class Variant(NamedTuple):
    function: str
    options: dict = {}
    kind: str = "linear"  # or "diffuse", "extended" or "unscented"

    def model(self, fields):
        if self.kind in ("linear", "diffuse"):
            return kf.Model(**fields, diffuse=[self.kind == "diffuse"] * 2 + [False])
        return kf.NonlinearModel(
            f=lambda x, u: fields["A"] @ x + fields["x_offset"],
            h=lambda x, u: fields["C"] @ x + fields["y_offset"],
            **{name: fields[name] for name in ("Q", "R", "x0", "P0")},
            linearization=self.kind,
        )

    def __call__(self, fields, y, **more):
        model, options = self.model(fields), self.options | more
        if self.function == "two_stage_filter":  # a drift along the first state's signature
            drift = kf.Faults(
                A=1, Q=0.01, P0=1, to_output=fields["C"][:, :1] * fields["P0"][0, 0] ** 0.5
            )
            return kf.two_stage_filter(model, drift, y, **options)
        if self.function == "wiener_filter":
            return kf.wiener_filter(model, y, **options or {"mismatch": fields["P0"]})
        if "gain" in options:  # a share of the steady gain, which changes units with the model
            options["gain"] = options["gain"] * kf.steady_state(model).gain
        return getattr(kf, self.function)(model, y, **options)


GATE = {"robust": kf.Gate()}
VARIANTS = {
    "filter": Variant("filter"),
    "smooth": Variant("smooth"),
    "gate": Variant("filter", GATE),
    "unscented": Variant("filter", kind="unscented"),
    "sqrt": Variant("filter", {"method": "sqrt"}),
    "parallel": Variant("filter", {"method": "parallel"}),
    "fading": Variant("filter", {"fading": 1.05}),
    "diffuse": Variant("filter", kind="diffuse"),
    "diffuse gate": Variant("filter", GATE, "diffuse"),
    "extended gate": Variant("filter", GATE, "extended"),
    "smooth sqrt fading": Variant("smooth", {"method": "sqrt", "fading": 1.05}),
    "smooth lag": Variant("smooth", {"lag": 3}),
    "smooth diffuse gate": Variant("smooth", GATE, "diffuse"),
    "smooth extended": Variant("smooth", kind="extended"),
    "two stages": Variant("two_stage_filter"),
    "friedland sqrt": Variant("two_stage_filter", {"method": "friedland", "form": "sqrt"}),
    "wiener": Variant("wiener_filter"),
    "wiener from P0": Variant("wiener_filter", {"mismatch": None}),
    "gain": Variant("filter", {"gain": 0.8}),
    "adapt": Variant("filter", {"adapt": kf.Adaptive()}),
}


def over(wanted=lambda variant: True):
    """The names of the variants that a law applies to. All but the first few are slow."""
    names = [name for name, variant in VARIANTS.items() if wanted(variant)]
    slow = [pytest.param(name, marks=pytest.mark.slow) for name in names if name not in QUICK]
    return pytest.mark.parametrize("name", [name for name in names if name in QUICK] + slow)


QUICK = "filter", "smooth", "gate"


@functools.cache
def compiled(name):
    return jax.jit(lambda fields, y: VARIANTS[name](fields, y))


def run(name, fields, y):
    result = compiled(name)(fields, y)
    assert result.ok
    return result


def case(name, seed):
    return draw(seed, spikes="robust" in VARIANTS[name].options)


def assert_same(actual, expected, tolerance=1e-8):
    """From the third step on, by which the readings have fixed a diffuse start."""
    assert_allclose(actual[2:], expected[2:], tolerance, tolerance)


def rescaled(old, y, rng, decades=3, distance=100):
    """The problem with other origins, other units and the sensors reversed, and the states' own."""
    units, origin = 10 ** rng.uniform(-decades, decades, N), distance * rng.normal(size=N)
    sensor = np.diag(10 ** rng.uniform(-decades, decades, M))[::-1]
    T, shift = np.diag(units), sensor @ (distance * rng.normal(size=M))
    A, C = T @ old["A"] / units, sensor @ old["C"] / units
    new = {"A": A, "C": C, "Q": T @ old["Q"] @ T, "P0": T @ old["P0"] @ T}
    new |= {"R": sensor @ old["R"] @ sensor.T, "x0": units * (old["x0"] + origin)}
    new |= {"x_offset": (T - A @ T) @ origin, "y_offset": shift - C @ T @ origin}
    return new, y[:, ::-1] * sensor.sum(1) + shift, units, origin


@over()
@seeds
def test_origin_units_and_the_order_of_channels_change_nothing(name, seed):
    old, y = case(name, seed)
    new, readings, units, origin = rescaled(old, y, np.random.default_rng(seed))
    moved = run(name, new, readings)
    expected = run(name, old, y)
    assert_same(moved.mean / units - origin, expected.mean, 1e-7)
    assert_same(moved.cov / units / units[:, None], expected.cov, 1e-7)


@over(
    lambda variant: not {"fading", "adapt"} & set(variant.options) and variant != VARIANTS["wiener"]
)
@seeds
def test_a_state_that_nothing_observes_is_untouched(name, seed):
    fields, y = case(name, seed)
    result, decay = run(name, fields, y), 0.9 ** np.arange(STEPS)
    variance = decay**2 * fields["P0"][2, 2] + (1 - decay**2) / 0.19 * fields["Q"][2, 2]
    assert_same(result.mean[:, 2], decay * fields["x0"][2])
    assert_same(result.cov[:, 2, 2], variance)


@over(lambda variant: "robust" in variant.options or variant.kind in ("extended", "unscented"))
@seeds
def test_a_linear_f_is_the_model_and_a_refused_reading_is_a_missing_one(name, seed):
    (fields, y), variant = case(name, seed), VARIANTS[name]
    result = run(name, fields, y)
    if result.outlier is not None:
        assert result.outlier[abs(y) > 50].all()
        y = np.where(result.outlier, np.nan, y)
    model = kf.Model(**fields, diffuse=[variant.kind == "diffuse"] * 2 + [False])
    expected = getattr(kf, variant.function)(model, y)
    assert_same(result.mean, expected.mean)
    assert_same(result.cov, expected.cov)


@functools.cache
def in_pieces(name):
    def pieces(fields, y):
        first, kept = VARIANTS[name](fields, y[: STEPS // 2]), VARIANTS[name]._replace(options={})
        return first, kept(fields, y[STEPS // 2 :], start=first)

    return jax.jit(pieces)


@over(lambda variant: variant.function in ("filter", "two_stage_filter"))
@seeds
def test_a_record_in_pieces_equals_the_whole(name, seed):
    fields, y = case(name, seed)
    whole, (first, rest) = run(name, fields, y), in_pieces(name)(fields, y)
    assert_same(np.concatenate([first.mean, rest.mean]), whole.mean)
    assert_allclose(first.log_likelihood + rest.log_likelihood, whole.log_likelihood, 1e-7)


@over(lambda variant: variant.kind == "linear" and "method" not in variant.options)
def test_a_copy_of_the_model_and_a_data_frame_change_nothing(name):
    (fields, y), variant = case(name, 0), VARIANTS[name]

    class Copied(Variant):
        def model(self, fields):
            return variant.model(fields).replace(**fields)

    frame = pd.DataFrame(y, pd.date_range("2020", periods=STEPS), ["left", "right"])
    found, expected = Copied(*variant)(fields, frame), variant(fields, y)
    assert_same(found.mean, expected.mean, 0)
    assert_same(found.cov, expected.cov, 0)


def test_the_likelihood_and_the_draws_obey_the_laws_too():
    (old, y), key = draw(0), jax.random.key(0)
    new, moved, units, origin = rescaled(old, y, np.random.default_rng(0))
    before, after = kf.Model(**old), kf.Model(**new).replace(**new)
    stretch = np.log(np.diag(new["R"])[::-1] / np.diag(old["R"])) / 2
    expected = kf.log_likelihood(before, y) - np.sum(~np.isnan(y) * stretch)
    assert_allclose(kf.log_likelihood(after, pd.DataFrame(moved)), expected, 1e-9)

    # The sensors' order decides which noise of a key goes to which, so that is put back.
    back = {"C": new["C"][::-1], "R": new["R"][::-1, ::-1], "y_offset": new["y_offset"][::-1]}
    paths = kf.sample(after.replace(**back), key, pd.DataFrame(moved[:, ::-1]), draws=3)
    assert_allclose(paths / units - origin, kf.sample(before, key, y, draws=3), 1e-7, 1e-7)


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_start_and_fading_mean_the_same_to_the_smoother_and_the_likelihood(diffuse):
    fields, y = draw(0)
    model = kf.Model(**fields, diffuse=[diffuse, diffuse, False])
    whole, first = kf.filter(model, y, fading=1.1), kf.filter(model, y[:8], fading=1.1)
    assert_allclose(kf.log_likelihood(model, y, fading=1.1), whole.log_likelihood)
    rest = kf.log_likelihood(model, y[8:], fading=1.1, start=first)
    assert_allclose(first.log_likelihood + rest, whole.log_likelihood)
    smoothed = kf.smooth(model, y[8:], fading=1.1, start=first.next)
    added = 0.21 * fields["A"] @ np.asarray(whole.cov[8:]) @ fields["A"].T
    same = kf.Model(
        **fields | {"Q": fields["Q"] + added, "x0": first.next.mean, "P0": first.next.cov}
    )
    assert_allclose(smoothed.mean, kf.smooth(same, y[8:]).mean, 1e-9)
    assert_allclose(smoothed.mean[-1], whole.mean[-1])


@functools.cache
def gradient(name):
    def loss(logs, fields, y):
        scaled = {key: jnp.exp(log) * fields[key] for key, log in zip("AQ", logs, strict=False)}
        result = VARIANTS[name](fields | scaled | {"P0": jnp.exp(logs[2]) * fields["P0"]}, y)
        return jnp.mean(result.mean[2:] ** 2), result.ok

    return jax.jit(jax.value_and_grad(loss, has_aux=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["filter", "smooth", "sqrt", "extended gate", "two stages", "wiener"]
)
@given(seed=st.integers(0, 2**31), vagueness=st.sampled_from([0.0, 4, 8]))
def test_float32_agrees_with_float64_or_is_flagged(name, seed, vagueness):
    fields, y = case(name, seed)
    narrow = jax.tree.map(np.float32, (np.array([0, 0, vagueness]), fields, y))
    (expected, _), right = gradient(name)(*jax.tree.map(np.float64, narrow))
    with jax.enable_x64(False):
        (value, ok), found = jax.device_get(gradient(name)(*narrow))
    assert ok and np.isfinite(found).all()
    assert_allclose(value, expected, 1e-3)
    assert_allclose(found, right, 1e-2, 1e-3 * abs(right).max())
