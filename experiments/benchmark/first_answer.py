"""One job, timed from its first line to its answer. `answers` runs this in a new process."""

import importlib
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import kfjax as kf
from experiments.benchmark import grid

A, C, Q, R, SPREAD = np.array([[0.99, 0.1], [-0.1, 0.96]]), np.array([[1.0, 0]]), 1e-3, 0.5, 9.0


def mismatch_by_kfjax(records: int, steps: int) -> float:
    """The README's example."""
    model = kf.Model(A=A, C=C, Q=Q, R=R)
    truth = model.replace(P0=SPREAD)
    keys = jax.random.split(jax.random.key(0), records)
    runs = jax.vmap(lambda key: kf.simulate(truth, key, steps))(keys)

    def loss(p: dict) -> jax.Array:
        estimate = jax.vmap(lambda y: kf.wiener_filter(model, y, **p).mean)
        return ((estimate(runs.y) - runs.x) ** 2).mean()

    return float(kf.tune_parameters(loss, {"mismatch": 0.1}, covariances="mismatch").loss)


def mismatch_by_dynamax(records: int, steps: int) -> float:
    """The same by hand: NumPy's draws, the equal Kalman filter, and SciPy's L-BFGS on a log."""
    from dynamax.linear_gaussian_ssm import inference

    def params(P0: jax.Array) -> inference.ParamsLGSSM:
        fields = np.zeros(2), P0, A, Q * np.eye(2), C, R * np.eye(1)
        return inference.make_lgssm_params(*map(jnp.asarray, fields))

    rng, x = np.random.default_rng(0), np.empty((records, steps, 2))
    x[:, 0] = rng.normal(0, SPREAD**0.5, (records, 2))
    for k in range(1, steps):
        x[:, k] = x[:, k - 1] @ A.T + rng.normal(0, Q**0.5, (records, 2))
    x, y = jnp.asarray(x), jnp.asarray(x @ C.T + rng.normal(0, R**0.5, (records, steps, 1)))
    steady = scipy.linalg.solve_discrete_are(A.T, C.T, Q * np.eye(2), R * np.eye(1))

    @jax.jit
    @jax.value_and_grad
    def loss(log_mismatch: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        model = params(steady + jnp.exp(log_mismatch) * np.eye(2))
        estimate = jax.vmap(lambda y: inference.lgssm_filter(model, y).filtered_means)
        return ((estimate(y) - x) ** 2).mean()

    def on_host(log_mismatch: np.ndarray) -> tuple:
        return tuple(np.asarray(each, float) for each in loss(log_mismatch, x, y))

    return float(scipy.optimize.minimize(on_host, [np.log(0.1)], jac=True, method="L-BFGS-B").fun)


def main(library: str, precision: str, *job: object) -> None:
    jax.config.update("jax_enable_x64", precision == "float64")
    importlib.import_module("dynamax.linear_gaussian_ssm" if library == "dynamax" else "kfjax")
    jax.jit(abs)(-1)  # Starting JAX and its compiler does not count: importing dynamax does that.
    if job[0] == "mismatch":
        tune = mismatch_by_kfjax if library == "kfjax" else mismatch_by_dynamax
        start, answer = time.perf_counter(), tune(*job[1:])
    else:
        *cell, closed_over = job
        run = grid.program(grid.Cell(*cell), library, precision, closed_over)
        start, answer = time.perf_counter(), float(abs(np.asarray(run())).sum())
    print(json.dumps([time.perf_counter() - start, answer]))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
