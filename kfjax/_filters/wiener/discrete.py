"""The Wiener filter in discrete time: its pass, and the derivatives of its start error."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._backend import fast_path, with_tangents_from
from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.posterior import with_infinity
from kfjax._engine.diffuse.recursive import DiffuseUpdate
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.loop import StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Run
from kfjax._engine.passes.kalman import Filter
from kfjax._engine.problem import Problem, Record, System
from kfjax._engine.step import Step
from kfjax._engine.updates import Covariance, Moments
from kfjax._filters.given_gain import Open
from kfjax._filters.wiener.steps import Block, StartError
from kfjax._linalg.small import eye, mm

Rows = dict[str, Array]


class WienerPass(Filter):
    """The fields of a `WienerFiltered`. An unknown start error is a diffuse start."""

    def row(self, moments: Moments, step: StepResult, update: DiffuseUpdate | None) -> Rows:
        if isinstance(link := step.gain.link, Open):
            moments = link.marked(moments)
        if update is not None:
            known = update.after
            error, cov = known.mean, with_infinity(mm(known.U, known.U.T), known.V, known.V)
        elif isinstance(link, StartError):  # this step's change, which `body` sums
            error, cov = mm(link.K, moments.innovation), link.cov
        else:
            error, cov = jnp.zeros_like(moments.mean), jnp.zeros_like(moments.cov)
        row = {k: v for k, v in moments._asdict().items() if not k.startswith(("pred", "outlier"))}
        return row | {"initial_error": error, "initial_error_cov": cov}

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[Rows, Ending]:
        rows, ending = super().body(run, step, problem)
        if problem.system.unknown is None:
            rows |= {"initial_error": _running_sum(rows["initial_error"], problem.system.length)}
        return rows, ending


@fast_path
def _running_sum(changes: Array, length: Array | None, *, fast: bool) -> Array:
    def add(total: Array, change: Array) -> tuple[Array, Array]:
        return total + change, total + change

    return scan_record(add, jnp.zeros_like(changes[0]), (changes,), length=length, fast=fast)[1]


@dataclasses.dataclass(frozen=True)
class _StartError(Filter):
    """The last states of `[x, d]`."""

    states: int

    def row(self, moments: Moments, step: StepResult, update: DiffuseUpdate | None) -> Rows:
        n = self.states
        return {"initial_error": moments.mean[n:], "initial_error_cov": moments.cov[n:, n:]}


def run_block(method: Method, problem: Problem) -> tuple[Rows, Ending]:
    """The pass with a `Block`. That has the Kalman filter's derivatives, and none for d."""
    block = method.step
    assert isinstance(block, Block)
    rows, ending = WienerPass().run(method, problem)
    own = {name: rows[name] for name in ("initial_error", "initial_error_cov")}
    arguments = method.replace(step=COVARIANCE), problem, block.mismatch
    return rows | with_tangents_from(_by_augmenting, own, *arguments), ending


def _by_augmenting(method: Method, problem: Problem, mismatch: Covariance) -> Rows:
    """The start error from a Kalman filter of `[x, d]`."""
    (system, observed, record), n = problem, len(mismatch)

    def padded(array: PyTree, *axes: int) -> PyTree:
        if array is None:
            return None
        return jnp.pad(array, [(0, n * (i in axes)) for i in range(-array.ndim, 0)])

    joint: System = system._replace(
        A=jax.scipy.linalg.block_diag(system.A, eye(n, mismatch)),
        C=padded(system.C, -1),
        W=padded(system.W, -2, -1),
        N=padded(system.N, -2),
        P0=jnp.block([[system.P0, mismatch], [mismatch, mismatch]]),
        noise_scale=padded(system.noise_scale, -1),
    )
    record = Record(padded(record.x0, -2), record.y, padded(record.drive, -2))
    return _StartError(n).run(method, Problem(joint, observed, record))[0]
