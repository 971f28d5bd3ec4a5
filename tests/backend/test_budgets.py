"""What the main programs cost, counted and not timed: fusions to compile, and operations to run."""

import jax
import numpy as np
import pytest

import kfjax as kf
from experiments.benchmark import grid
from kfjax._engine import rounding

pytestmark = pytest.mark.optimised

ONE, BATCH = ("one record", 4, 2, 1), ("one model", 4, 2, 256)


def compiled(cell, precision, closed_over=False):
    with jax.enable_x64(precision == "float64"):
        run = grid.program(cell, "kfjax", precision, closed_over)
        return run.func.lower(*run.args).compile(), run.args


# XLA takes about 10 ms for each fusion. These are up to a tenth above what any JAX has needed.
@pytest.mark.parametrize(
    "work, batch, precision, closed_over, budget",
    [
        ("filter", ONE, "float32", False, 80),
        ("filter", ONE, "float64", False, 125),
        ("a loss's gradient", BATCH, "float32", True, 190),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [
                ("smoother", ONE, "float64", False, 245),
                ("likelihood's gradient", ONE, "float64", False, 235),
                ("a loss's gradient", BATCH, "float32", False, 400),
                ("the same, smoothed", BATCH, "float32", True, 420),
            ]
        ),
    ],
)
def test_a_program_keeps_to_its_fusions(work, batch, precision, closed_over, budget):
    program, _ = compiled(grid.Cell(work, *batch, 500), precision, closed_over)
    assert budget / 3 < program.as_text().count(" fusion(") <= budget


def operations_run(program, arguments, folder):
    with jax.profiler.trace(folder):
        jax.block_until_ready(program(*arguments))
    (path,) = folder.glob("**/*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(path)).planes
    events = (event for plane in planes for line in plane.lines for event in line.events)
    return sum(any(key == "hlo_op" for key, _ in event.stats) for event in events)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
@pytest.mark.parametrize(
    "work",
    ["likelihood's gradient"]
    + [pytest.param(w, marks=pytest.mark.slow) for w in ("smoother", "a loss's gradient")],
)
def test_a_long_loop_runs_as_one_kernel(work, tmp_path):
    """A loop that XLA dispatches piece by piece runs dozens of operations a step."""
    program, arguments = compiled(grid.Cell(work, *ONE, 10_000), "float64")
    assert 0 < operations_run(program, arguments, tmp_path) < 10_000 / 4


def test_a_concrete_batch_compiles_one_way_and_no_riccati_equation():
    model, y = kf.Model(A=0.9, C=1, Q=1, R=1), np.ones((64, 20))

    def loss(mismatch, y):
        return jax.vmap(lambda y: kf.wiener_filter(model, y, mismatch=mismatch).mean)(y).sum()

    closed, given = jax.make_jaxpr(lambda p: loss(p, y))(1.0), jax.make_jaxpr(loss)(1.0, y)
    assert "unvmap_all" in str(given) and "unvmap_all" not in str(closed)
    assert "_riccati" not in jax.jit(loss).lower(1.0, y).as_text()
    traced = jax.jit(lambda model: kf.wiener_filter(model, y[0]).mean)
    assert "_riccati" in traced.lower(model).as_text()
    np.testing.assert_allclose(traced(model), kf.wiener_filter(model, y[0]).mean, 1e-12)


def test_a_check_is_traced_only_if_its_verdict_is_read(monkeypatch):
    traces, real = [], rounding._tolerance
    monkeypatch.setattr(rounding, "_tolerance", lambda *args: traces.append(1) or real(*args))
    model, y = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1), np.ones(23)
    jax.jit(lambda y: kf.filter(model, y).mean).lower(y)
    assert not traces
    jax.jit(lambda y: kf.filter(model, y).ok).lower(y)
    assert traces


@pytest.mark.slow
def test_a_gradients_memory_grows_as_the_steps_do():
    cells = (grid.Cell("a loss's gradient", *ONE, steps) for steps in (10_000, 100_000))
    short, long = (compiled(c, "float64")[0].memory_analysis().temp_size_in_bytes for c in cells)
    assert long < 11 * short
