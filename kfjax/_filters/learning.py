"""The step behind `Adaptive`: recursive maximum likelihood for the sizes of the noises.

θ holds the logarithm of a factor on Q, and of one on each sensor's variance. The step remembers
the derivatives of x⁻ and P⁻ for θ, and after each reading takes a Gauss–Newton step on that
reading's log-density, with a Fisher information that forgets:

    I = λ I + de' S⁻¹ de + tr(S⁻¹ dS S⁻¹ dS) / 2,      θ += (I + 4)⁻¹ score

Of the engine it uses only what `kfjax.extend` offers to everyone.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from kfjax._engine.problem import System
from kfjax._engine.step import Prediction, Reading, Update, Wrapper
from kfjax._linalg.small import eye, mm, symmetric, whitener

# The information that is never forgotten, and the limits on a step in θ and on θ itself.
_PRIOR, _LONGEST_STEP, _LARGEST = 4, 0.5, 20


class Learned(NamedTuple):
    """What the step remembers. A noise is the process's, or one sensor's."""

    logs: Float[Array, " noise"]
    information: Float[Array, "noise noise"]
    dx: Float[Array, "noise state 1"]
    dP: Float[Array, "noise state state"]

    @staticmethod
    def nothing(n: int, m: int, dtype: jnp.dtype) -> "Learned":
        shapes = (), (1 + m,), (n, 1), (n, n)
        return Learned(*(jnp.zeros((1 + m, *shape), dtype) for shape in shapes))


def scaled(system: System, logs: Float[Array, "*time noise"]) -> System:
    """The system with its noises resized, and their correlations as they were."""
    q, r = jnp.split(jnp.exp(logs / 2)[..., None, :], [1], axis=-1)
    N = None if system.N is None else system.N * q * r
    return system._replace(W=system.W * q * q, R=system.R * r * r.mT, N=N)


class Learning(Wrapper):
    """The `inner` step, on noises whose sizes it learns. Its `cov_state` is `(inner, Learned)`."""

    learned: Learned  # at the start
    is_free: Float[Array, " noise"]  # one or zero
    forgetting: Float[Array, ""]
    noise_rows: tuple[int, int] | None = eqx.field(static=True)  # of `drive`, if that holds Q

    def start(self, system: System) -> tuple:
        return self.inner.start(system), self.learned

    def inner_state(self, cov_state: tuple) -> PyTree:
        return cov_state[0]

    def kept(self, cov_state: tuple) -> dict[str, PyTree]:
        return super().kept(cov_state) | {"adapt": tuple(cov_state[1])}

    def at_end(self, system: System, x: Array, P: Array, drive: Array | None) -> System:
        return self.inner.at_end(system, x, P, drive)

    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        inner, learned = prior.cov_state
        system = self.inner.prepare(scaled(system, learned.logs))
        update = self.inner.update(system, prior._replace(cov_state=inner), reading, fast)
        sensor = update.sensor or (system.C, system.R)
        return update._replace(cov_state=(update.cov_state, learned, system), sensor=sensor)

    def predict(self, system: System, update: Update, reading: Reading) -> Prediction:
        inner, learned, system = update.cov_state
        if self.noise_rows is not None and reading.drive is not None:
            drive = reading.drive.at[slice(*self.noise_rows)].multiply(jnp.exp(learned.logs[0]))
            reading = reading._replace(drive=drive)
        ahead = self.inner.predict(system, update._replace(cov_state=inner), reading)
        A, W = ahead.link or (system.A, system.W)  # a nonlinear step gives those that it used
        assert update.sensor is not None
        learned = self._after(learned, system._replace(A=A, W=W, C=update.sensor[0]), update)
        return ahead._replace(cov_state=(ahead.cov_state, learned))

    def _after(self, old: Learned, system: System, update: Update) -> Learned:
        """What is known after a reading, which the system's matrices have taken in."""
        (A, C, W, R, N), gain, nu = system[:5], update.gain, update.estimate.normalized
        Z = gain.whitener.times(eye(len(R), R))  # zero for a gap or a refused reading
        L = mm(A, gain.K) if gain.J is None else mm(A, gain.K) + gain.J
        F, fading = A - mm(L, C), 1 if system.fading is None else system.fading

        def along(unit: Array, dx: Array, dP: Array) -> tuple:
            dR = symmetric(R * unit[1:])
            dN = jnp.zeros_like(L) if N is None else N * (unit[0] + unit[1:]) / 2
            de, dS = -mm(Z, mm(C, dx)), mm(Z, mm(C, dP, C.T) + dR, Z.T)  # both normalised
            score = (jnp.sum(nu * mm(dS, nu)) - jnp.trace(dS)) / 2 - jnp.sum(de * nu)
            dx = mm(F, dx) + mm(mm(F, dP, C.T) + dN - mm(L, dR), mm(Z.T, nu))
            dP = fading**2 * (mm(F, dP, F.T) + mm(L, dR, L.T)) + unit[0] * W - 2 * mm(L, dN.T)
            return score, jnp.concatenate([de, dS / 2**0.5], axis=None), dx, symmetric(dP)

        identity, is_free = eye(len(old.logs), R), self.is_free[:, None]
        score, rows, dx, dP = jax.vmap(along)(identity, old.dx, old.dP)
        information = self.forgetting * old.information + mm(rows, rows.T)
        root = whitener(is_free * information * is_free.T + _PRIOR * identity)
        step = mm(root.T, mm(root, is_free * score[:, None]))[:, 0]
        logs = old.logs + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return Learned(logs.clip(-_LARGEST, _LARGEST), information, dx, dP)
