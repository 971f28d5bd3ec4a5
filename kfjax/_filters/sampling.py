"""Whole paths of the state, drawn from the posterior.

A simulation smoother rests on this: the smoother's error has the same distribution whatever was
measured. So the error on a simulated record, added to the smoothed mean, is a draw. Here the plant
is simulated under feedback that keeps it bounded, as a drifting one would swamp that error.

After J. Durbin and S. J. Koopman, "A simple and efficient simulation smoother for state space time
series analysis", Biometrika 89 (2002), as described in the manual of the R package bvartools.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._backend import fast_path, for_records
from kfjax._core.arrays import Numbers, all_finite, nan_unless
from kfjax._core.padding import Padding
from kfjax._core.pytrees import static, structure
from kfjax._engine.bounded import scan_record
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.loop import StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending
from kfjax._engine.passes.kalman import Forward
from kfjax._engine.passes.smoothing import Smoother
from kfjax._engine.problem import Observed, Problem, Record, System
from kfjax._engine.smoother import Smooth
from kfjax._filters import kalman
from kfjax._filters.call import Call
from kfjax._filters.driver import Outcome, Task, execute, outcome_of
from kfjax._filters.methods import choose
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import over_time, smooth_root
from kfjax._linalg.small import diagonal, epsilon, mm, plus
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.records import checked_record, require_kind

# Round-off in a simulated state may reach this part of its posterior standard deviation.
_SMALL = 0.1

Units = Float[Array, "time+1 state+output draws"]  # normal numbers: for the start, then each step


def sample(
    model: Model, key: PRNGKeyArray, y: Numbers, u: Numbers = None, *, draws: int
) -> Float[Array, "draws time state"]:
    """Draw whole paths of the state, given the whole record.

    At each step the draws have the mean and covariance of `smooth`, and they are correlated over
    time as the true path is. Use them for anything that depends on several steps at once, such as
    a peak, a total or the time of a crossing. y and u are as for `filter`.

    For a given `key` the draws move smoothly with the model and the data, so they have derivatives.
    The data must fix every diffuse state.
    """
    require_kind(model)
    checks.require_key(key)
    draws = checks.whole_number("draws", draws)
    call = Call(*checked_record(model, y, u))
    return execute(_Sampling(call, key, draws), choose("auto", call))


@structure
class _Sampling(Task[Array]):
    key: PRNGKeyArray
    draws: int = static(1)

    def width(self, n: int, m: int) -> int:
        return (n + m) * (4 * self.draws + 5 * n + m)

    def run(self, method: Method) -> tuple[Array, Outcome]:
        system, observed, record = self.call.problem()
        own, shared = (None, observed) if method.may_share else (observed, None)

        def unit_noise(k: Array) -> Array:  # a key a step, so that padding changes no draw
            shape = sum(system.C.shape[-2:]), self.draws
            return jax.random.normal(jax.random.fold_in(self.key, k), shape, system.A.dtype)

        units = jax.vmap(unit_noise)(jnp.arange(len(observed) + 1))
        paths, ending = for_records(_draw, (method, system, own), shared, (record, units))
        return paths, outcome_of(self.call, system, ending)

    def trimmed(self, result: Array, padding: Padding) -> Array:
        return padding.trim([result], axis=1)[0]

    def traced(self, result: Array, outcome: Outcome) -> Array:
        return nan_unless(outcome.ok, result)

    def explain(self, method: Method) -> ValueError:
        call = self.call  # the smoother raises for the causes that it shares
        variances = np.asarray(diagonal(kalman.smooth(call.model, call.y, call.u).cov))
        is_open = np.isinf(variances).any(0)
        if is_open.any():
            return ValueError(
                f"The data do not fix the diffuse state {is_open.argmax()}, so it has no "
                "distribution to draw from. Give it a P0, or leave it out of the model."
            )
        return ValueError(
            f"The prior is too vague beside the posterior for {call.y.dtype} to draw from it. "
            "Use diffuse=True in place of a huge P0."
        )


def _draw(
    model: tuple[Method, System, Observed | None],
    gaps: Observed | None,
    data: tuple[Record, Units],
) -> tuple[Float[Array, "draws time state"], Ending]:
    """One record's paths. A batch with equal gaps shares both sets of gains."""
    (method, system, own), (record, units) = model, data
    problem = Problem(system, gaps if own is None else own, record)  # type: ignore[arg-type]
    x, y, feedback = _simulate_errors(problem, units)

    def smooth(y: Array, feedback: Array) -> tuple[Smooth, Ending]:
        # The smoother is linear, so one pass takes the real record less the simulated one.
        net = Record(record.x0, record.y - y, plus(-feedback, record.drive))
        return Smoother().run(method, problem._replace(record=net))

    smoothed, ending = jax.vmap(smooth)(y, feedback)
    paths = (x + smoothed.mean)[..., 0]
    smoothed, ending = jax.tree.map(lambda leaf: leaf[0], (smoothed, ending))
    variance, lost = diagonal(smoothed.cov), (epsilon(x) * abs(x[..., 0]).max(0)) ** 2
    is_exact = jnp.any(diagonal(system.R) == 0)  # then a variance of zero is no measure
    is_resolved = jnp.all((lost <= _SMALL**2 * variance) | (variance == 0)) | is_exact
    is_sound = all_finite(variance, paths) & is_resolved
    return paths, ending._replace(log_likelihood=nan_unless(is_sound, ending.log_likelihood))


def _simulate_errors(problem: Problem, units: Units) -> tuple[Array, Array, Array]:
    """States, measurements and inputs of the plant about zero, fed back through a filter's gain.

    Any gain gives the same draws, as the smoother knows the input. So it needs no derivative.
    """
    system, observed, record = problem
    (m, n), dtype = system.C.shape[-2:], system.A.dtype
    still = Problem(system._replace(unknown=None), observed, jax.tree.map(jnp.zeros_like, record))
    gains, _ = Forward(_gains).run(Method(SQRT), lax.stop_gradient(still))
    N = jnp.zeros((n, m), dtype) if system.N is None else system.N
    noise = over_time(smooth_root, joint(system.W, N, system.R))
    first = mm(smooth_root(system.P0), units[0, :n])
    series = _closed_loop(first, (system.A, system.C, noise), (*gains, units[1:]), system.length)
    x, y, feedback = (jnp.moveaxis(each, -1, 0)[..., None] for each in series)
    return x, y, feedback


def _gains(_: System, result: StepResult) -> tuple[Array, Array | None]:
    return result.gain.K, result.gain.J


@fast_path
def _closed_loop(
    first: Array, matrices: tuple, steps: tuple, length: Array | None, *, fast: bool
) -> tuple:
    def step(
        x: Array, A: Array, C: Array, noise: Array, K: Array, J: Array | None, units: Array
    ) -> tuple:
        w, v = jnp.split(mm(noise, units), [len(x)])
        y = mm(C, x) + v
        feedback = -mm(plus(mm(A, K), J), y)
        return mm(A, x) + feedback + w, (x, y, feedback)

    return scan_record(step, first, matrices, steps, length=length, fast=fast)[1]
