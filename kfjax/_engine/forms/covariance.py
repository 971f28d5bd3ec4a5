"""The covariance form: the textbook filter, which carries P itself."""

from kfjax._engine.anchored import OptimalStep
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.problem import System
from kfjax._engine.step import Step
from kfjax._engine.updates import Covariance, Gain, ObservedNow, correlate, update_cov


class CovarianceForm(OptimalStep):
    """`K = P C' S⁻¹` and `P - K S K'`, with Joseph's form where that cancels."""

    @property
    def spans_float32(self) -> bool:
        return True

    def update_cov(
        self, system: System, cov_state: Covariance, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, None]:
        matrices = cov_state, system.C, system.R, observed, system.noise_scale
        gain = update_cov(*matrices, fast=fast, is_widened=system.is_widened)
        return correlate(gain, system.N), None

    def sturdier(self) -> Step | None:
        return SQRT


COVARIANCE = CovarianceForm()
