"""kfjax beside dynamax where users are: by the work, the batch, the size and the precision."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array
from scipy.linalg import solve_discrete_are

import kfjax as kf
from experiments.benchmark import problems
from experiments.benchmark.timing import fastest, seconds
from kfjax._core.display import table

Fields = dict[str, Array]
PRECISIONS = ("float32", "float64")


class Work(NamedTuple):
    """One record's estimates in each library, and the field to take a gradient for, if any."""

    kfjax: Callable[[Fields, Array], Array]
    dynamax: Callable[[Fields, Array], Array]
    gradient: str | None = None
    scan: Callable[[Fields, Array], Array] | None = None  # for a machine without dynamax


class Cell(NamedTuple):
    work: str
    batch: str  # "one record", "one model" or "own Q"
    states: int
    outputs: int
    records: int
    steps: int
    target: float | None = None


def _model(f: Fields) -> kf.Model:
    return kf.Model(**{name: f[name] for name in ("A", "C", "Q", "R", "x0", "P0")})


def _dynamax(field: str) -> Callable[[Fields, Array], Array]:
    def run(f: Fields, y: Array) -> Array:
        from dynamax.linear_gaussian_ssm import inference

        params = inference.make_lgssm_params(f["x0"], f["P0"], f["A"], f["Q"], f["C"], f["R"])
        run = inference.lgssm_smoother if field == "smoothed_means" else inference.lgssm_filter
        return getattr(run(params, y), field)

    return run


def _scan(f: Fields, y: Array) -> Array:
    """The textbook's filter, with no checks and no gaps."""

    def step(prior: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        (x, P), A, C = prior, f["A"], f["C"]
        K = jnp.linalg.solve(C @ P @ C.T + f["R"], C @ P).T
        x, P = x + K @ (y - C @ x), P - K @ C @ P
        return (A @ x, A @ (P + P.T) / 2 @ A.T + f["Q"]), x

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(step, (f["x0"], f["P0"]), y)[1]


def _two_stages(f: Fields, y: Array) -> Array:
    faults = kf.Faults.drift(_model(f), sensors=range(y.shape[1]), Q=f["Qf"], P0=1)
    return kf.two_stage_filter(_model(f), faults, y).fault_mean


def _joint_filter(peer: str, f: Fields, y: Array) -> Array:
    one = jnp.eye(y.shape[1], dtype=y.dtype)
    joint = {name: block_diag(f[name], one) for name in ("A", "P0")}
    joint |= {"Q": block_diag(f["Q"], f["Qf"]), "C": jnp.hstack([f["C"], one])}
    joint |= {"x0": jnp.pad(f["x0"], (0, len(one)))}
    return getattr(_FILTER, peer)(f | joint, y)[:, len(f["A"]) :]


def _from_steady(peer: str, f: Fields, y: Array) -> Array:
    return getattr(_FILTER, peer)(f | {"P0": f["steady"] + f["P0"]}, y)


def _with_peers(ours: Callable[..., Array], theirs: Callable[..., Array], gradient: str) -> Work:
    dynamax, scan = (functools.partial(theirs, peer) for peer in ("dynamax", "scan"))
    return Work(ours, dynamax, gradient, scan)


_LIKELIHOOD = Work(lambda f, y: kf.log_likelihood(_model(f), y), _dynamax("marginal_loglik"))
_FILTER = Work(lambda f, y: kf.filter(_model(f), y).mean, _dynamax("filtered_means"), scan=_scan)
_SMOOTHER = Work(lambda f, y: kf.smooth(_model(f), y).mean, _dynamax("smoothed_means"))
WORK = {
    "likelihood": _LIKELIHOOD,
    "filter": _FILTER,
    "smoother": _SMOOTHER,
    "a loss's gradient": _FILTER._replace(gradient="A"),
    "the same, smoothed": _SMOOTHER._replace(gradient="A"),
    "likelihood's gradient": _LIKELIHOOD._replace(gradient="A"),
    "two stages' gradient": _with_peers(_two_stages, _joint_filter, "Qf"),
    "Wiener's gradient": _with_peers(
        lambda f, y: kf.wiener_filter(_model(f), y, mismatch=f["P0"]).mean,
        _from_steady,
        "P0",
    ),
}

_BATCHES, _SIZES = ("one record", "one model", "own Q"), ((4, 2, 256), (12, 4, 128), (32, 8, 32))
GRID = [
    Cell(work, batch, n, m, *((1, 2000) if batch == "one record" else (records, 200)))
    for work, batch, (n, m, records) in itertools.product(list(WORK)[:4], _BATCHES, _SIZES)
]
TUNING = [
    Cell("a loss's gradient", "one record", 4, 2, 1, 10_000, 30),
    Cell("likelihood's gradient", "one record", 4, 2, 1, 10_000, 50),
    Cell("smoother", "one record", 4, 2, 1, 10_000, 20),
    Cell("a loss's gradient", "one model", 4, 2, 256, 500, 2.5),
    Cell("a loss's gradient", "one model", 4, 2, 4096, 500, 2),
    Cell("a loss's gradient", "one model", 12, 4, 256, 200, 1.5),
    Cell("a loss's gradient", "one model", 32, 8, 256, 200, 1),
    Cell("the same, smoothed", "one model", 4, 2, 256, 500, 2),
    Cell("two stages' gradient", "one model", 4, 2, 256, 500, 2.5),
    Cell("Wiener's gradient", "one model", 4, 2, 256, 500, 2.5),
    Cell("filter", "own Q", 12, 4, 256, 200, 4),
    Cell("a loss's gradient", "own Q", 12, 4, 128, 200, 2),
    Cell("likelihood's gradient", "own Q", 32, 8, 16, 200, 2),
]


def arguments(cell: Cell, precision: str) -> tuple[Fields, Array]:
    records = None if cell.batch == "one record" else cell.records
    problem = problems.make(cell.states, cell.outputs, cell.steps, records, cell.batch == "own Q")
    fields = problem.fields() | {"Qf": 0.01 * np.eye(cell.outputs)}
    if cell.work == "Wiener's gradient":
        fields["steady"] = solve_discrete_are(problem.A.T, problem.C.T, problem.Q, problem.R)
    return jax.device_put(jax.tree.map(lambda x: x.astype(precision), (fields, problem.y)))


def function(cell: Cell, library: str) -> Callable[[Fields, Array], Array]:
    """A cell's work in one library, as a function of the model's fields and the data."""
    work = WORK[cell.work]

    def run(fields: Fields, y: Array) -> Array:
        one, axes = (
            getattr(work, library),
            {k: 0 if x.ndim == 3 else None for k, x in fields.items()},
        )
        return (jax.vmap(one, (axes, 0)) if y.ndim == 3 else one)(fields, y)

    def gradient(fields: Fields, y: Array) -> Array:
        name = work.gradient
        return jax.grad(lambda x: jnp.mean(run(fields | {name: x}, y) ** 2))(fields[name])

    return gradient if work.gradient else run


def program(
    cell: Cell, library: str, precision: str, closed_over: bool = False
) -> Callable[[], Array]:
    """The same under `jit`, with its arguments. It compiles at its first call."""
    (fields, y), run = arguments(cell, precision), function(cell, library)
    if closed_over:
        return functools.partial(jax.jit(lambda fields: run(fields, y)), fields)
    return functools.partial(jax.jit(run), fields, y)


def measure(cell: Cell, precision: str, rounds: int) -> tuple[float, float, float, float]:
    """kfjax's time, its lead, and the two first calls, in seconds. The answers must agree."""
    work = WORK[cell.work]
    with jax.enable_x64(precision == "float64"):
        runs = [program(cell, library, precision) for library in ("kfjax", "dynamax")]
        first_calls = [seconds(run) for run in runs]
        ours, theirs = (np.asarray(run()) for run in runs)
        if work.gradient in ("Qf", "P0"):  # which counts only in its symmetric part
            theirs = (theirs + theirs.T) / 2
        tolerance = 2e-3 if precision == "float32" else 1e-6
        np.testing.assert_allclose(
            ours, theirs, 0, tolerance * abs(theirs).max(), err_msg=str(cell)
        )
        ours, theirs = fastest(runs, rounds)
    jax.clear_caches()
    return ours, theirs / ours, *first_calls


def report(cells: list[Cell], rounds: int, picture: Path | None = None) -> str:
    """A row for each cell and precision."""
    found = {(cell, each): measure(cell, each, rounds) for cell in cells for each in PRECISIONS}
    if picture is not None:
        _draw(found, picture)
    rows = [
        [*cell[:3], f"{cell.records} × {cell.steps}", each, 1e3 * time, lead, cell.target, *first]
        for (cell, each), (time, lead, *first) in found.items()
    ]
    header = ["work", "batch", "states", "records", "precision", "ms", "lead", "target"]
    return table(rows, [*header, "first call, s", "dynamax's"])


def _draw(found: dict[tuple[Cell, str], tuple], path: Path) -> None:
    """The grid, with the lead in each cell and the two first calls below it."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 1, figsize=(9, 6), layout="constrained", sharex=True)
    columns = [f"{batch}\n{n} states" for batch in _BATCHES for n, _, _ in _SIZES]
    for ax, precision in zip(axes, PRECISIONS, strict=True):
        values = np.array([found[cell, precision] for cell in GRID]).reshape(4, 9, 4)
        ax.imshow(np.log2(values[..., 1]), cmap="RdBu", vmin=-8, vmax=8, aspect="auto")
        for i, j in np.ndindex(4, 9):
            _, lead, ours, theirs = values[i, j]
            ink = {"ha": "center", "va": "center", "color": "white" if lead > 25 else "black"}
            ax.text(j, i - 0.13, f"{lead:.{int(lead < 10)}f}×", weight="bold", **ink)
            ax.text(j, i + 0.24, f"{ours:.1f} s, {theirs:.1f} s", size=7, **ink)
        ax.set_yticks(range(4), list(WORK)[:4])
        ax.set_title(precision, loc="left")
    axes[1].set_xticks(range(9), columns, size=9)
    figure.suptitle("kfjax's lead over dynamax. Below each: their first calls")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
