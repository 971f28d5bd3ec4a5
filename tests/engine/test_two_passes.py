"""Records that share their gains: each way that their means may take, against a dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._engine import means
from kfjax.extend import COVARIANCE, LinearStep
from tests.oracle import FILTERED, SMOOTHED, assert_fields, oracle, random_problem

SENSOR_FAULT = kf.Faults(A=1, Q=0.1, P0=1, to_output=1)


@pytest.fixture
def ways(monkeypatch):
    """The names of the ways that were taken. Blocks are made small."""
    taken = []

    def spy(way):
        return lambda *args: taken.append(way.__name__) or way(*args)

    for name in ("_by_products", "_side_by_side"):
        monkeypatch.setattr(means, name, spy(getattr(means, name)))
    monkeypatch.setattr(means, "_BLOCK_BYTES", 0)
    monkeypatch.setattr(means, "_LEAST_BLOCK", 40)
    return taken


def batch_like(y, records):
    return y + np.random.default_rng(0).normal(size=(records, *y.shape))


def member(batch, i):
    return jax.tree.map(lambda leaf: leaf[i], batch)


@pytest.mark.parametrize(
    "records, steps, n, m, way",
    [
        (5, 7, 2, 2, "_side_by_side"),
        (131, 17, 2, 2, "_by_products"),
        (128, 20, 2, 2, "_by_products"),
        pytest.param(200, 7, 26, 9, "_by_products", marks=pytest.mark.slow),
    ],
)
def test_a_batch_equals_the_oracle(ways, records, steps, n, m, way):
    fields, y, u = random_problem(0, n=n, m=m, steps=steps)
    model, y = kf.Model(**fields), batch_like(y, records)
    options = {"method": "covariance"}
    both = jax.vmap(
        lambda y: (kf.filter(model, y, u, **options), kf.smooth(model, y, u, **options))
    )
    filtered, smoothed = member(both(y), -1)
    expected = oracle(model, y[-1], u)
    assert set(ways) == {way}
    assert_fields(filtered, expected, FILTERED)
    assert_fields(filtered.next, expected.next, ("mean", "cov"))
    assert_fields(smoothed, expected.smoothed, SMOOTHED)


@pytest.mark.slow
@pytest.mark.parametrize("run", [kf.filter, kf.smooth])
def test_a_gradient_by_products_equals_the_oracles_differences(ways, run):
    fields, y, u = random_problem(1, n=2, steps=11)
    rng, y = np.random.default_rng(1), batch_like(y, 131)
    u = u + rng.normal(size=(131, *u.shape))
    weights = np.zeros((131, 11, 2))
    weights[[0, 130]] = rng.normal(size=(2, 11, 2))
    moves = {name: 0.1 * rng.random() * x for name, x in fields.items()}

    def model(t):
        return kf.Model(**{name: x + t * moves[name] for name, x in fields.items()})

    def loss(t):
        estimate = jax.vmap(lambda y, u: run(model(t), y, u, method="covariance").mean)
        return jnp.sum(weights * estimate(y + t, u - t))

    def by_oracle(t):
        results = {i: oracle(model(t), y[i] + t, u[i] - t) for i in (0, 130)}
        results = {i: r if run is kf.filter else r.smoothed for i, r in results.items()}
        return sum(np.sum(weights[i] * result.mean) for i, result in results.items())

    slope = jax.jit(jax.grad(loss))(0.0)
    assert "_by_products" in ways
    assert_allclose(slope, (by_oracle(1e-5) - by_oracle(-1e-5)) / 2e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run, moved", [(kf.filter, "A"), (kf.filter, "y"), (kf.smooth, "x0"), (kf.smooth, "y")]
)
def test_products_have_two_derivatives_for_one_input_while_the_rest_stay_still(ways, run, moved):
    fields, y, _ = random_problem(2, n=2, steps=11, varying=False, full=False)
    given = fields | {"y": np.nan_to_num(batch_like(y, 131))}

    def at(t):
        values = given | {moved: given[moved] * (1 + t)}
        y = values.pop("y")
        return kf.Model(**values), y

    def loss(t):
        model, y = at(t)
        means = jax.vmap(lambda y: run(model, y, method="covariance").mean)(y)
        return jnp.sum(means[-1] ** 3)

    def by_oracle(t):
        model, y = at(t)
        result = oracle(model, y[-1])
        return np.sum((result if run is kf.filter else result.smoothed).mean ** 3)

    found = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    before, now, after = (by_oracle(t) for t in (-1e-4, 0, 1e-4))
    assert "_by_products" in ways
    assert_allclose(found, [(after - before) / 2e-4, (after - 2 * now + before) / 1e-8], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        lambda model, y: (r := kf.filter(model, y, method="covariance"), (r.mean**2).sum())[::-1],
        lambda model, y: (s := kf.log_likelihood(model, y, method="covariance"), s),
        lambda model, y: (r := kf.filter(model, y, robust=kf.Gate()), (r.mean**2).sum())[::-1],
        lambda model, y: (r := kf.forecast(model, kf.filter(model, y), 2), r.mean.sum())[::-1],
        lambda model, y: (
            r := kf.filter(model, y[4:], start=kf.filter(model, y[:4])),
            r.log_likelihood,
        )[::-1],
        lambda model, y: 2 * (kf.detect_faults(model, SENSOR_FAULT, y).statistic.sum(),),
    ],
    ids=["means", "likelihood", "gated", "forecast", "continued", "detector"],
)
def test_an_infinite_reading_leaves_the_other_records_their_gradient(score):
    def loss(Q, y):
        values, results = jax.vmap(lambda y: score(kf.Model(A=0.9, C=1, Q=Q, R=1, P0=1), y))(y)
        return jnp.where(getattr(results, "ok", ~jnp.isnan(values)), values, 0).sum(), values

    y = np.random.default_rng(0).normal(size=(4, 6))
    y[0, 3] = np.inf
    (found, values), (right, _) = (
        jax.jit(jax.grad(loss, has_aux=True))(0.5, x) for x in (y, y[1:])
    )
    assert np.isnan(values).tolist() == [True, False, False, False]
    assert_allclose(found, right, 1e-12)


@pytest.mark.optimised
def test_a_record_of_many_windows_equals_its_pieces():
    fields, _, _ = random_problem(0, n=4, varying=False, full=False)
    model, y = kf.Model(**fields), np.random.default_rng(0).normal(size=(4999, 2))
    y[3000:3010, 0] = np.nan  # after the gain has settled
    whole = jax.jit(lambda y: kf.filter(model, y, method="covariance"))(y)
    pieces = [kf.filter(model, y[:500])]
    for first in range(500, len(y), 500):
        pieces.append(kf.filter(model, y[first : first + 500], start=pieces[-1]))
    for name in ("mean", "cov"):
        joined = np.concatenate([getattr(piece, name) for piece in pieces])
        assert_allclose(getattr(whole, name), joined, 1e-11, 1e-12)
    assert_allclose(whole.log_likelihood, sum(piece.log_likelihood for piece in pieces), 1e-12)


class _Plain(LinearStep):
    def update_cov(self, system, P, observed, fast):
        return COVARIANCE.update_cov(system, P, observed, fast)


class _Damped(_Plain):
    def prepare(self, system):
        return system._replace(A=system.A / 2)


class _Clipping:
    def update(self, system, prior, reading, fast):
        clipped = reading._replace(y=jnp.clip(reading.y, -0.1, 0.1))
        return LinearStep.update(self, system, prior, clipped, fast)


class _Clipped(_Clipping, _Plain):
    pass


def test_a_batch_keeps_what_a_users_step_prepares_or_inherits():
    model = kf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0.1, R=1, P0=1)
    y = batch_like(np.zeros((20, 1)), 3)
    cases = (_Damped, model.replace(A=model.A / 2), y[0]), (_Clipped, model, y[0].clip(-0.1, 0.1))
    for step, same_model, same_y in cases:
        batch = jax.vmap(lambda y, step=step: kf.filter(model, y, method=step()).mean)(y)
        assert_allclose(batch[0], oracle(same_model, same_y, None).mean, atol=1e-12)


@pytest.mark.slow
def test_a_float32_batch_far_from_zero_keeps_its_digits():
    model = kf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0, 2.0**-26]), R=1, P0=2.0**33)
    y = batch_like(np.full((300, 1), 1e4), 160).astype(np.float32)
    exact = kf.smooth(model, y[0].astype(float))
    with jax.enable_x64(False):
        model = kf.Model(A=model.A, C=model.C, Q=model.Q, R=model.R, P0=model.P0)
        both = jax.vmap(lambda y: (kf.smooth(model, y).mean, kf.log_likelihood(model, y)))
        mean, likelihood = member(both(y), 0)
    assert mean.dtype == np.float32
    assert np.max(abs(mean - exact.mean) / np.sqrt(exact.cov.diagonal(0, 1, 2))) < 0.01
    assert_allclose(likelihood, exact.log_likelihood, atol=1e-3)


def continued():
    """A batch's loss, for a factor on Q and one on each record's starting covariance."""
    fields, y, u = random_problem(2, n=2, steps=6)
    y = batch_like(y, 3)

    def of_record(q, p, y):
        model, start = kf.Model(**fields | {"Q": q * fields["Q"]}), p * fields["P0"]
        result = kf.smooth(model, y, u, start=kf.Gaussian(fields["x0"], start), method="covariance")
        return (result.mean**2).sum() + result.log_likelihood

    def dense(q, p):
        models = (kf.Model(**fields | {"Q": q * fields["Q"], "P0": x * fields["P0"]}) for x in p)
        each = [oracle(model, record, u) for model, record in zip(models, y, strict=True)]
        return sum((x.smoothed.mean**2).sum() + x.log_likelihood for x in each)

    return lambda q, p: jax.vmap(of_record, (None, 0, 0))(q, p, y).sum(), dense


def test_records_that_continue_from_equal_covariances_share_their_gains(ways):
    loss, dense = continued()
    for p in (np.ones(3), np.array([1.0, 1, 2])):
        assert_allclose(jax.jit(loss)(1.0, p), dense(1.0, p), 1e-10)
    assert ways


@pytest.mark.slow
def test_equal_starts_each_have_their_own_derivatives():
    (loss, dense), p, h = continued(), np.ones(3), 1e-4

    def slope(f, p):
        return np.array([f(p + h * e) - f(p - h * e) for e in np.eye(3)]) / (2 * h)

    def for_q(p):
        return (dense(1 + h, p) - dense(1 - h, p)) / (2 * h)

    assert_allclose(jax.jit(jax.grad(loss))(1.0, p), for_q(p), 1e-6)
    assert_allclose(jax.jit(jax.grad(loss, 1))(1.0, p), slope(lambda p: dense(1, p), p), 1e-6)
    assert_allclose(jax.jit(jax.grad(jax.grad(loss), 1))(1.0, p), slope(for_q, p), 1e-4)
