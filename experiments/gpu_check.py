"""Check JAX's default device against the CPU, and then time it. Each row prints when it is done."""

import argparse
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import kfjax as kf
from experiments.benchmark import grid, problems
from experiments.benchmark.grid import Fields
from experiments.benchmark.timing import fastest, seconds


def _nonlinear(fields: Fields, linearization: str) -> kf.NonlinearModel:
    A, C, rest = fields["A"], fields["C"], {k: fields[k] for k in ("Q", "R", "x0", "P0")}
    f, h = (lambda x, u: A @ jnp.sin(x)), (lambda x, u: C @ jnp.tanh(x))
    return kf.NonlinearModel(f=f, h=h, **rest, linearization=linearization)


def _two_stages(fields: Fields, y: Array) -> Array:
    faults = kf.Faults(A=1, Q=0.01, P0=1, to_output=jnp.ones_like(y[0]))
    return kf.two_stage_filter(kf.Model(**fields), faults, y).fault_mean


def _imm(fields: Fields, y: Array) -> Array:
    models = [kf.Model(**fields | {"Q": scale * fields["Q"]}) for scale in (1, 10)]
    return kf.imm_filter(models, y, transition=[[0.9, 0.1], [0.1, 0.9]]).mean


def _continuous(fields: Fields, y: Array) -> Array:
    plant = kf.ContinuousModel(**fields | {"A": fields["A"] - jnp.eye(4, dtype=y.dtype)})
    return kf.kalman_bucy(plant, np.arange(len(y)) / 8, y).mean


# Each takes one record's fields and y.
FILTERS: dict[str, Callable[[Fields, Array], Any]] = {
    "filter": lambda f, y: kf.filter(kf.Model(**f), y).mean,
    "square roots": lambda f, y: kf.filter(kf.Model(**f), y, method="sqrt").mean,
    "parallel": lambda f, y: kf.filter(kf.Model(**f), y, method="parallel").mean,
    "gate": lambda f, y: kf.filter(kf.Model(**f), y, robust=kf.Gate()).mean,
    "smoother": lambda f, y: kf.smooth(kf.Model(**f), y).mean,
    "score": lambda f, y: jax.grad(lambda f: kf.log_likelihood(kf.Model(**f), y))(f)["A"],
    "Wiener": lambda f, y: kf.wiener_filter(kf.Model(**f), y, mismatch=2).mean,
    "two stages": _two_stages,
    "continuous": _continuous,
    "extended": lambda f, y: kf.filter(_nonlinear(f, "extended"), y).mean,
    "unscented": lambda f, y: kf.filter(_nonlinear(f, "unscented"), y).mean,
    "IMM": _imm,
}

# Those are small and each have their own model. These reach the card's libraries for products.
PRODUCTS = {
    "shared gains": grid.Cell("the same, smoothed", "one model", 12, 4, 256, 40),
    "32 states": grid.Cell("filter", "own Q", 32, 8, 8, 40),
}
CHECKS = [*FILTERS, *PRODUCTS]

JOBS = [
    ("a loss's gradient", "one model"),
    ("a loss's gradient", "own Q"),
    ("Wiener's gradient", "one model"),
    ("two stages' gradient", "one model"),
]


def _check(name: str, precision: str) -> tuple[Callable[[Fields, Array], Array], tuple]:
    """A function of a batch, and its arguments."""
    if cell := PRODUCTS.get(name):
        return grid.function(cell, "kfjax"), grid.arguments(cell, precision)
    problem = problems.make(4, 2, 40, 8).with_gaps(0.1)
    fields = jax.tree.map(lambda x: np.stack([x] * 8), problem.fields())
    return jax.vmap(FILTERS[name]), jax.tree.map(lambda x: x.astype(precision), (fields, problem.y))


def disagreement(name: str, precision: str) -> float:
    """The largest difference between the device's answers and the CPU's, relative to their size."""
    (run, given), places = _check(name, precision), (jax.devices()[0], jax.devices("cpu")[0])
    found, right = (np.asarray(jax.jit(run)(*jax.device_put(given, place))) for place in places)
    return abs(found - right).max() / abs(right).max()


def _timed(run: Callable[[], Any]) -> str:
    first, (best,) = seconds(run), fastest([run], 2)
    return f"{1e3 * best:9.1f} ms, {first:5.1f} s at first"


def time_job(cell: grid.Cell, library: str) -> str:
    """Its best time, its first call, and the memory that it holds at its peak."""
    run = grid.program(cell, library, "float32")
    times, memory = _timed(run), run.func.lower(*run.args).compile().memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return f"{times}, {peak >> 20:5} MiB"


def time_study(records: int, steps: int) -> str:
    """`monte_carlo`, with the device's peak memory so far if it keeps count."""
    model = kf.Model(**problems.make(4, 2, 1).fields())
    options = {"runs": records, "steps": steps, "progress": False}
    times = _timed(lambda: kf.monte_carlo(model, model, jax.random.key(0), **options).mse)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return times + ("" if peak is None else f", at most {peak >> 20} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=16_384)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--filters", nargs="*", choices=CHECKS, default=CHECKS)
    parser.add_argument("--jobs", type=int, default=len(JOBS), help="how many to time")
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)

    # This comes first, as importing dynamax raises the precision of every matrix product.
    failed = []
    for precision in grid.PRECISIONS:
        with jax.enable_x64(precision == "float64"):
            for name in options.filters:
                error = disagreement(name, precision)
                is_right = error < np.finfo(precision).eps ** 0.5
                failed += [] if is_right else [f"{name} in {precision}"]
                print(f"{name:14} {precision} differs from the CPU by {error:.0e}", flush=True)

    peer = "dynamax" if importlib.util.find_spec("dynamax") else "scan"
    for work, batch in JOBS[: options.jobs]:
        cell = grid.Cell(work, batch, 4, 2, options.records, options.steps)
        for library in "kfjax", peer:
            print(f"{work:21} {batch:10} {library:8}{time_job(cell, library)}", flush=True)
    print(f"{'monte_carlo':32} {'kfjax':8}{time_study(options.records, options.steps)}")
    if failed:
        sys.exit(f"The device and the CPU disagree on {', '.join(failed)}.")


if __name__ == "__main__":
    main()
