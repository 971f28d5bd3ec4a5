import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._backend.kernels import equations
from tests.fault_problems import (
    PREDICTIONS,
    RESULTS,
    fault_oracle,
    random_faulty_problem,
    split,
    stacked,
)
from tests.oracle import assert_fields, joint_gaussian
from tests.transforms import assert_differentiable

SEEDS = st.integers(0, 10**6)
WALK, STILL = np.tile(np.eye(2), (10, 1, 1)), np.zeros((10, 2, 2))
LONG = 5000
FORMS = ("covariance", "sqrt")


def full_problem(seed, **changes):
    """Every field, each varying in time. Correlations shrink with a change of Q or P0."""
    fields, faults, y, u = random_faulty_problem(seed)
    for name in ("Q", "P0"):
        if np.ndim(scale := changes.pop(f"{name}_scale", 1)) == 0:
            scale = np.full(2, scale)
        faults[name] = faults[name] * np.outer(scale, scale)
        faults[f"cross_{name}"] = faults[f"cross_{name}"] * scale
    return kf.Model(**fields), kf.Faults(**faults | changes), y, u


def tracker(model_changes=(), *, dtype=float, **changes):
    """A position and its velocity, with faults in the force and in the second of two sensors."""
    fields = {"A": [[1, 0.1], [0, 1]], "C": [[1, 0], [1, 1]], "Q": [0, 0.01], "R": 1, "P0": 1}
    faults = {"A": np.eye(2), "Q": 1e-4, "P0": 1}
    faults |= {"to_state": [[0, 0], [0.1, 0]], "to_output": [[0, 0], [0, 1]]}
    fields, faults = (
        {name: np.asarray(value, dtype) for name, value in arguments.items()}
        for arguments in (fields | dict(model_changes), faults | changes)
    )
    return kf.Model(**fields), kf.Faults(**faults)


def readings(steps=LONG):
    rng = np.random.default_rng(0)
    return np.where(rng.random((steps, 2)) < 0.1, np.nan, rng.normal(size=(steps, 2)))


def augmented(model, faults, y, u=None):
    return split(kf.filter(kf.augment(model, faults), y, u), len(model.x0))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"A": WALK},
        {"A": WALK, "Q_scale": 0.1},
        {"A": WALK, "Q_scale": 0},
        {"A": WALK, "P0_scale": 0},
        {"A": WALK, "P0_scale": [0, 1], "Q_scale": [0, 0.1]},
        {"A": WALK * [1, 0]},
        {"A": STILL, "Q_scale": 0},
        {"A": STILL + [[1, 1], [0, 1]], "P0_scale": [0, 1], "Q_scale": 0},
        {"A": STILL + 0.5, "Q_scale": 0},
    ],
    ids=lambda changes: " ".join(changes),
)
@pytest.mark.parametrize("form", FORMS)
@given(seed=SEEDS)
def test_optimal_equals_the_dense_oracle(changes, form, seed):
    problem = full_problem(seed, **changes)
    result = kf.two_stage_filter(*problem, form=form)
    assert_fields(result, fault_oracle(*problem), RESULTS + PREDICTIONS)
    assert_allclose(result.coupling @ result.fault_cov, result.cross_cov, atol=1e-9)
    from_faults = (result.coupling @ result.fault_mean[..., None])[..., 0]
    assert_allclose(result.fault_free_mean + from_faults, result.mean, atol=1e-9)
    joint = np.block([[result.cov, result.cross_cov], [result.cross_cov.mT, result.fault_cov]])
    assert_allclose(joint, joint.mT, atol=1e-14)
    assert np.linalg.eigvalsh(joint).min() > -1e-12


@given(seed=SEEDS, powers=st.lists(st.integers(-8, 8), min_size=5, max_size=5))
def test_a_change_of_units_changes_nothing_else(seed, powers):
    model, faults, y, u = full_problem(seed)
    x, f = np.split(10.0 ** np.array(powers), [3])
    a, b = x[:, None], f[:, None]
    model_changes = {"A": a * model.A / x, "B": a * model.B, "C": model.C / x, "G": a * model.G}
    model_changes |= {"x_offset": x * model.x_offset, "x0": x * model.x0, "P0": a * model.P0 * x}
    scaled_faults = kf.Faults(
        A=b * faults.A / f,
        Q=b * faults.Q * f,
        P0=b * faults.P0 * f,
        to_state=a * faults.to_state / f,
        to_output=faults.to_output / f,
        f0=f * faults.f0,
        cross_Q=a * faults.cross_Q * f,
        cross_P0=a * faults.cross_P0 * f,
    )
    plain = kf.two_stage_filter(model, faults, y, u)
    scaled = kf.two_stage_filter(model.replace(**model_changes), scaled_faults, y, u)
    assert_allclose(scaled.mean / x, plain.mean, atol=1e-10)
    assert_allclose(scaled.cross_cov / a / f, plain.cross_cov, atol=1e-10)
    assert_allclose(scaled.log_likelihood, plain.log_likelihood, rtol=1e-12)


@pytest.mark.parametrize("changes", [{}, {"A": WALK}])
@given(seed=SEEDS)
def test_friedland_is_exact_for_faults_without_noise(changes, seed):
    problem = full_problem(seed, Q_scale=0, **changes)
    result = kf.two_stage_filter(*problem, method="friedland")
    assert_fields(result, fault_oracle(*problem), RESULTS)


@pytest.mark.parametrize("method", ["optimal", "friedland"])
@pytest.mark.slow
def test_both_forms_have_the_same_stages(method):
    problem = full_problem(5)
    first, second = (kf.two_stage_filter(*problem, method=method, form=form) for form in FORMS)
    assert_fields(first, second, (*RESULTS, "coupling", "pred_coupling", "fault_free_mean"))


@pytest.mark.parametrize(
    ("method", "form"),
    [pytest.param("optimal", "sqrt", marks=pytest.mark.slow), ("friedland", "covariance")],
)
def test_a_record_in_pieces_of_any_length(method, form, compilations):
    model, faults = tracker(P0=[1, 0], Q=[1e-4, 0], f0=[1, 2])
    y, how = readings(60), {"method": method, "form": form}
    whole, first = (kf.two_stage_filter(model, faults, part, **how) for part in (y, y[:7]))
    second = kf.two_stage_filter(model, faults, y[7:20], start=first.next)
    with compilations() as found:
        third = kf.two_stage_filter(model, faults, y[20:], start=second)
    assert not found
    for name in (*RESULTS[:5], *PREDICTIONS, "coupling", "fault_free_mean"):
        pieces = [getattr(piece, name) for piece in (first, second, third)]
        assert_allclose(np.concatenate(pieces), getattr(whole, name), atol=1e-10, err_msg=name)
    total = sum(piece.log_likelihood for piece in (first, second, third))
    assert_allclose(total, whole.log_likelihood, rtol=1e-12)
    if method == "optimal":
        expected = kf.filter(kf.augment(model, faults), y).next
        assert_fields(whole.next.augmented(), expected, ("mean", "cov"))


@pytest.mark.slow
def test_a_vague_float32_tracker_whole_traced_and_in_pieces():
    changes = {"P0": 1e6, "R": 0.01, "A": [[1, 1], [0, 1]], "Q": [[0.025, 0.05], [0.05, 0.1]]}
    y = readings(40)
    y[0, 1] = np.nan
    expected = kf.filter(kf.augment(*tracker(changes, P0=100)), y, method="sqrt")
    problem, y = tracker(changes, P0=100, dtype="float32"), y.astype("float32")
    with pytest.raises(ValueError, match="lost their digits"):
        kf.two_stage_filter(*problem, y, form="covariance")
    first = kf.two_stage_filter(*problem, y[:1])
    rest = kf.two_stage_filter(*problem, y[1:], start=first.next)
    for result in (
        kf.two_stage_filter(*problem, y),
        jax.jit(kf.two_stage_filter)(*problem, y),
        rest,
    ):
        assert result.ok
        assert_allclose(result.cov[-39:], expected.cov[1:, :2, :2], 2e-3, 1e-6)
        assert_allclose(result.fault_mean[-39:], expected.mean[1:, 2:], 2e-3, 2e-3)


def test_round_off_in_the_means_is_flagged():
    problem = tracker({"x0": [5e6, 0], "R": 9}, dtype="float32")
    with pytest.warns(RuntimeWarning, match="Round-off spoils the estimates: state 0"):
        assert not kf.two_stage_filter(*problem, (5e6 + readings(300)).astype("float32")).ok


@pytest.mark.slow
def test_friedland_is_worse_for_random_faults():
    model, faults, _, u = full_problem(0, A=WALK)
    mean, cov = joint_gaussian(stacked(model, faults, 10), 10, u)
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, 200)
    truths, records = draws[:, :50].reshape(-1, 10, 5)[..., :3], draws[:, 55:].reshape(-1, 10, 2)
    errors = {}
    for method in ("optimal", "friedland"):
        means = [kf.two_stage_filter(model, faults, y, u, method=method).mean for y in records]
        errors[method] = np.mean((np.array(means) - truths) ** 2, axis=(1, 2))
    excess = errors["friedland"] - errors["optimal"]
    assert excess.mean() > 4 * excess.std() / np.sqrt(len(excess))


@pytest.mark.parametrize("P0", [1, 0])
@pytest.mark.slow
def test_the_first_stage_is_blind_to_constant_faults(P0):
    model, faults = tracker(Q=0, P0=P0, f0=[1, 2])
    result = kf.two_stage_filter(model, faults, readings())
    assert_allclose(result.fault_free_mean, kf.filter(model, readings()).mean, atol=1e-10)


def many_faults(scale=1, rank=35, diagonal=False):
    fields, faults, y, _ = random_faulty_problem(1, n=5, p=35, steps=6, varying=False, full=False)
    keep = np.outer(*2 * [np.arange(35) < rank])
    Q = scale * faults["Q"] * keep
    faults |= {"A": np.eye(35), "Q": np.diag(Q) if diagonal else Q, "P0": faults["P0"] * keep}
    return kf.Model(**fields), kf.Faults(**faults), y


@pytest.mark.parametrize(("scale", "diagonal"), [(30, 0), (0.1, 0), (0.1, 1), (0, 1)])
@pytest.mark.parametrize("rank", [35, 5])
@pytest.mark.slow
def test_many_faults(scale, diagonal, rank):
    problem = many_faults(scale, rank, diagonal)
    for form in FORMS:
        assert_fields(kf.two_stage_filter(*problem, form=form), fault_oracle(*problem), RESULTS)


def test_no_product_in_a_step_on_covariances_is_of_the_joint_size():
    def products(run, *arguments):
        loops = [
            x for x in equations(jax.make_jaxpr(run)(*arguments)) if x.primitive.name == "scan"
        ]
        loops = [loop for loop in loops if loop.params["length"] == len(record[0])]
        inside = [x for loop in loops for x in equations(loop.params["jaxpr"])]
        dots = [x for x in inside if x.primitive.name == "kfjax_product"]
        return [x for x in dots if all(side.aval.shape == (40, 40) for side in x.invars)]

    model, faults, *record = many_faults()
    assert products(kf.filter, kf.augment(model, faults), *record)
    assert not products(
        functools.partial(kf.two_stage_filter, form="covariance"), model, faults, *record
    )


@pytest.mark.slow
def test_diffuse_states():
    model, faults, y, u = full_problem(0)
    model, y[0, 0] = model.replace(diffuse=[True, True, False]), np.nan
    result = kf.two_stage_filter(model, faults, y, u)
    assert np.isinf(result.cov[0]).any() and np.isfinite(result.cov[-1]).all()
    assert_fields(result, augmented(model, faults, y, u), RESULTS + PREDICTIONS)


HARD = {
    "an exact sensor": ({"R": [0, 1]}, {}),
    "a known start": ({"P0": 0}, {"P0": 0}),
    "no noise but the sensors'": ({"P0": 0, "Q": 0}, {"A": [[1, 0.01], [0, 1]], "Q": 0}),
    "faults that die out until they underflow": ({"Q": 0}, {"A": np.diag([0.1, 0.5]), "Q": 0}),
    "faults that move as one": ({}, {"Q": np.full((2, 2), 1e-3), "P0": np.ones((2, 2))}),
    "vague faults": ({}, {"P0": 1e4}),
    "a large prior mean": ({"x0": [100, -1]}, {"f0": [0, 100]}),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_inputs(case):
    model, faults = tracker(HARD[case][0], **HARD[case][1])
    result = kf.two_stage_filter(model, faults, readings())
    assert_fields(result, augmented(model, faults, readings()), RESULTS)


def test_a_gap_after_the_gain_has_settled_and_a_record_of_gaps():
    model, faults = tracker()
    y = np.where(np.arange(LONG)[:, None] < LONG - 200, np.ones(2), np.nan)
    result = kf.two_stage_filter(model, faults, y)
    assert_allclose(result.fault_cov[-1] - result.fault_cov[-201], 200e-4 * np.eye(2), atol=1e-12)
    assert kf.two_stage_filter(model, faults, y * np.nan).log_likelihood == 0


def test_one_step_of_integers():
    model, faults = kf.Model(A=1, C=1, Q=1, R=1, P0=1), kf.Faults(A=1, Q=0, P0=2, to_output=1)
    result = kf.two_stage_filter(model, faults, [4])
    moments = [result.mean, result.fault_mean, result.cov, result.fault_cov, result.cross_cov]
    assert_allclose([moment.item() for moment in moments], [1, 2, 0.75, 1, -0.5])


@pytest.mark.parametrize(
    ("model_changes", "changes", "message"),
    [
        ({"R": [1, 0], "P0": 0}, {}, r"lost their digits.*augment"),
        ({"Q": 0}, {"A": [[0.6, 0.3], [0.3, 0.6]], "Q": 0}, r"lost their digits.*augment"),
        ({"C": [[1, 1], [1, 1 + 1e-9]], "R": 1e-18}, {"P0": 0}, r"lost their digits.*augment"),
        ({"R": 0, "Q": 0, "P0": 0}, {"P0": 0}, "innovation covariance .* is singular"),
    ],
)
def test_failures_are_explained(model_changes, changes, message):
    model, faults = tracker(model_changes, **changes)
    with pytest.raises(ValueError, match=message):
        kf.two_stage_filter(model, faults, readings(), form="covariance")
    if "singular" in message:
        with pytest.raises(ValueError, match=message):
            kf.two_stage_filter(model, faults, readings())
    else:
        result = kf.two_stage_filter(model, faults, readings())
        assert_fields(result, augmented(model, faults, readings()), RESULTS[:5], 1e-5)


def test_wrong_arguments_are_named():
    (model, faults), y = tracker(), readings()
    for arguments, message in [
        ((model, faults, y.T), r"y has shape \(2, 5000\)"),
        ((model, faults, jnp.asarray(y + np.inf)), "y holds infinity"),
        ((model, model, y), "faults must be a Faults"),
        ((model, faults.replace(Q=STILL), y), r"faults.Q has shape \(10, 2, 2\)"),
        ((model.replace(P0=None), faults, y), "does not say what is known"),
        (full_problem(0, Q_scale=1, cross_Q=np.full((10, 3, 2), 9)), "cross_Q is too large"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.two_stage_filter(*arguments)
    with pytest.raises(ValueError, match="method must be"):
        kf.two_stage_filter(model, faults, y, method="sqrt")
    with pytest.raises(ValueError, match="start must be the .next of a two-stage"):
        kf.two_stage_filter(model, faults, y, start=kf.Gaussian([0, 0], 1))
    with pytest.raises(ValueError, match="invertible faults.A"):
        singular = full_problem(0, A=STILL + [[0.1, 0.3], [0.3, 0.9]])
        kf.two_stage_filter(*singular, method="friedland")


@pytest.mark.slow
def test_a_traced_batch_fails_member_by_member():
    (model, faults), y = tracker(), readings()
    result = jax.jit(jax.vmap(lambda q: kf.two_stage_filter(model, faults.replace(Q=q), y)))(
        jnp.array([1e-4, -1e-9])
    )
    assert result.ok.tolist() == [True, False]
    good, bad = (jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], result) for i in (0, 1))
    assert_fields(good, kf.two_stage_filter(model, faults, y), RESULTS, 1e-12)
    assert np.isnan(bad.innovation[1:]).all()  # the first needs no Q
    assert all(np.isnan(getattr(bad, name)).all() for name in set(RESULTS) - {"innovation"})


@pytest.mark.parametrize("Q", [1e-4, 0])
def test_float32_over_a_long_record(Q):
    y = readings()
    single = kf.two_stage_filter(*tracker(Q=Q, dtype="float32"), y.astype("float32"))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32", "bool", "int32"}
    double = kf.two_stage_filter(*tracker(Q=Q), y)
    assert_fields(single, double, RESULTS[:5], 1e-4)
    assert_allclose(single.log_likelihood, double.log_likelihood, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_the_body_for_accelerators_equals_the_fast_one(form, as_accelerator):
    @jax.jit
    def run(*problem):
        return dataclasses.replace(kf.two_stage_filter(*problem, form=form), next=None)

    singular = {"A": WALK, "P0_scale": [0, 1], "Q_scale": [0, 0.1]}
    cases = {}, {"A": WALK, "Q_scale": 0.1}, {"A": WALK, "Q_scale": 0}, singular
    fast = [run(*full_problem(3, **changes)) for changes in cases]
    with as_accelerator():
        reference = [run(*full_problem(3, **changes)) for changes in cases]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11, equal_nan=True), reference, fast)


@pytest.mark.slow
def test_gradients_equal_the_oracles_even_where_the_faults_covariance_is_singular():
    def loss(result):
        return result.log_likelihood + result.fault_mean.sum() + result.cross_cov.sum()

    y = readings(6)
    traced = jax.jit(jax.grad(lambda pair: loss(kf.two_stage_filter(*pair, y)))).trace(tracker())
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "xla_cpu" not in text
    gradient, rng = traced.lower().compile(), np.random.default_rng(0)

    def along(pair, name, direction):
        """The oracle's slope. It checks nothing, so it can step to negative variances."""

        def at(h):
            moved = jax.tree_util.tree_map_with_path(
                lambda path, leaf: np.asarray(leaf) + (h * direction if path == name else 0), pair
            )
            return loss(fault_oracle(*moved, y))

        return (at(1e-6) - at(-1e-6)) / 2e-6

    for changes in ({}, {"Q": 0}, {"Q": 0, "P0": 0}, {"Q": 0, "A": 0.01 * np.eye(2)}):
        pair = tracker(**changes)
        for path, slope in jax.tree.leaves_with_path(gradient(pair)):
            direction = rng.normal(size=slope.shape)
            direction = direction + direction.T if path[1].name in ("Q", "R", "P0") else direction
            assert_allclose(np.sum(slope * direction), along(pair, path, direction), 1e-6, 1e-7)


@pytest.mark.parametrize("method", ["optimal", "friedland"])
@pytest.mark.slow
def test_derivatives_and_lowering(method):
    def likelihood(values):
        model = kf.Model(A=0.9, C=1, Q=values[0], R=1, P0=1)
        faults = kf.Faults(A=1, Q=values[1], P0=1, to_state=1)
        return kf.two_stage_filter(model, faults, [1, np.nan, 3, 2], method=method).log_likelihood

    assert_differentiable(likelihood, np.array([0.5, 0.2]), hessian=method == "optimal")
