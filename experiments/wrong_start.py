"""Repa's third-order plant, started far from where its filter believes it to be.

The paper's start values are partly illegible, and it does not say whether Q = R = 2 are spectral
densities or the variances of one sample. Both readings are run, and nothing is tuned to its
figures. Its "averaging" is not defined, so a smoother stands beside that row.
"""

import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float

import kfjax as kf
from kfjax._core.display import table

DT, STEPS, RUNS = 0.01, 500, 20_000
TRUE_START, MISMATCH = [-2, -2, 1], np.diag([16, 16, 0])
PAPER = {
    "Kalman, P0 = 0": (8.519, 3.559),
    "Wiener with the block": (0.297, 0.092),
    "smoother, P0 = Π": (0.207, 0.043),
}


def third_order_plant() -> kf.ContinuousModel:
    A = [[0, 1, 0], [0, 0, 1], [-6, -11, -6]]
    return kf.ContinuousModel(
        A=A, B=[0, 0, 0.25], G=[0, 0, 1], C=[1, 0, 0], D=1, Q=2, R=2, x0=[2, 2, 1]
    )


def readings(plant: kf.ContinuousModel) -> dict[str, kf.Model]:
    """The sampled plant under each reading of Q and R."""
    model = plant.discretize(DT)
    held = plant.replace(B=plant.G).discretize(DT).B  # a noise held over a step acts as an input
    return {"densities": model, "variances": model.replace(G=held, Q=plant.Q, R=plant.R)}


def errors(model: kf.Model) -> dict[str, Float[Array, "time state"]]:
    """Each filter's mean squared error: exact for the Kalman filters, and else sampled."""
    truth, u = model.replace(x0=TRUE_START), np.ones(STEPS)

    def exact(P0: np.ndarray | float = 0, gain: Array | None = None) -> Array:
        error = kf.mean_square_error(model.replace(P0=P0), truth, STEPS, u, gain=gain)
        return error.diagonal(0, 1, 2)

    pair = {"truth": truth, "design": model.replace(P0=MISMATCH)}
    study = functools.partial(kf.monte_carlo, **pair, key=jax.random.key(0), runs=RUNS, steps=STEPS)
    wiener = functools.partial(kf.wiener_filter, mismatch=MISMATCH)
    return {
        "Kalman, P0 = 0": exact(0),
        "Wiener, no block": exact(gain=kf.steady_state(model).gain),
        "Wiener with the block": study(u=u, filter=wiener).mse,
        "Kalman, P0 = Π": exact(MISMATCH),
        "smoother, P0 = Π": study(u=u, filter=kf.smooth).mse,
    }


def draw_trajectories(plant: kf.ContinuousModel, path: str) -> None:
    """One run of the continuous Wiener filter, with and without its block."""
    times, u = DT * np.arange(STEPS), np.ones(STEPS)
    run = kf.simulate(plant.replace(x0=TRUE_START).discretize(DT), jax.random.key(0), STEPS, u)
    wiener = functools.partial(kf.wiener_filter, plant, run.y, u, times=times)
    results = {"no block": wiener(), "with the block": wiener(mismatch=MISMATCH)}
    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 7.5), layout="constrained")
    for state, ax in enumerate(axes):
        ax.plot(times, run.x[:, state], "k--", label="truth")
        for name, result in results.items():
            ax.plot(times, result.mean[:, state], label=name)
        ax.set(ylabel=f"x{state + 1}")
    axes[0].set(title="The continuous Wiener filter from a wrong start, Q and R as densities")
    axes[0].legend()
    axes[-1].set(xlabel="time, s")
    figure.savefig(path, dpi=120)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    plant = third_order_plant()
    results = {name: errors(model) for name, model in readings(plant).items()}
    print("Steady gain:", np.asarray(kf.steady_state(plant).gain).ravel())
    print(f"Mean squared error over {STEPS * DT:g} s, with Q and R read as densities or variances")
    rows = []
    for name in results["densities"]:
        ours = [mse for result in results.values() for mse in result[name].mean(0)[:2]]
        rows.append((name, *ours, *PAPER.get(name, (None, None))))
    columns = [f"{source} {x}" for source in (*results, "paper") for x in ("x1", "x2")]
    print(table(rows, ["filter", *columns]))

    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(9, 6.5), layout="constrained")
    for column, (reading, result) in zip(axes.T, results.items(), strict=True):
        for state, ax in enumerate(column):
            for (name, mse), style in zip(result.items(), ("-", "--", "-", "--", "-"), strict=True):
                ax.semilogy(DT * np.arange(STEPS), mse[:, state], style, label=name)
            ax.set(ylabel=f"mean squared error of x{state + 1}")
        column[0].set(title=f"Q and R as {reading}")
        column[1].set(xlabel="time, s")
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=3)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/wrong_start.png", dpi=120)
    draw_trajectories(plant, "figures/wrong_start_trajectories.png")


if __name__ == "__main__":
    main()
