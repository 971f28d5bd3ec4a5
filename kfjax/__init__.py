"""Fast, differentiable Gaussian state estimation on JAX."""

from kfjax import extend, models, plot
from kfjax._control.lqg import LQG, lqg
from kfjax._control.simulation import LoopSimulation, simulate_loop
from kfjax._diagnostics.changes import detect_changes
from kfjax._diagnostics.detection import Detection, detect_faults
from kfjax._diagnostics.diagnosis import Diagnosis, diagnose
from kfjax._diagnostics.location import FaultLocation, locate_fault
from kfjax._filters.adaptive import Adapted, Adaptive
from kfjax._filters.bucy import BucyFiltered, kalman_bucy
from kfjax._filters.forecasting import forecast
from kfjax._filters.gate import Gate
from kfjax._filters.imm import IMMBelief, IMMFiltered, imm_filter
from kfjax._filters.kalman import filter, log_likelihood, smooth
from kfjax._filters.results import Filtered, Forecast, Gaussian, Smoothed, Status
from kfjax._filters.sampling import sample
from kfjax._filters.steady import SteadyState, steady_state
from kfjax._filters.stepwise.online import predict, update
from kfjax._filters.two_stage import TwoStageBelief, TwoStageFiltered, two_stage_filter
from kfjax._filters.wiener import WienerFiltered, wiener_filter
from kfjax._fitting.fit import fit, fit_parameters, tune, tune_parameters
from kfjax._fitting.fitted import Fit
from kfjax._fitting.identification.identify import Identification, identify
from kfjax._linalg.lyapunov import solve_continuous_lyapunov, solve_discrete_lyapunov
from kfjax._linalg.riccati import solve_care, solve_dare
from kfjax._models.continuous import ContinuousModel
from kfjax._models.faults import Faults, augment
from kfjax._models.files import load, save
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, Unscented
from kfjax._models.simulate import Simulation, simulate
from kfjax._models.statespace import StateSpace
from kfjax._spectral.closed_loop import ClosedLoop
from kfjax._spectral.factorisation import spectral_factor
from kfjax._spectral.rational import Rational
from kfjax._spectral.separation import separate
from kfjax._spectral.wiener_kolmogorov import Synthesis, wiener_kolmogorov
from kfjax._studies.batches import run_batch
from kfjax._studies.mismatch import mean_square_error
from kfjax._studies.monte_carlo import compare, monte_carlo
from kfjax._studies.results import Comparison, Study

__version__ = "0.3.0"

__all__ = [
    "LQG",
    "Adapted",
    "Adaptive",
    "BucyFiltered",
    "ClosedLoop",
    "Comparison",
    "ContinuousModel",
    "Detection",
    "Diagnosis",
    "FaultLocation",
    "Faults",
    "Filtered",
    "Fit",
    "Forecast",
    "Gate",
    "Gaussian",
    "IMMBelief",
    "IMMFiltered",
    "Identification",
    "LoopSimulation",
    "Model",
    "NonlinearModel",
    "Rational",
    "Simulation",
    "Smoothed",
    "StateSpace",
    "Status",
    "SteadyState",
    "Study",
    "Synthesis",
    "TwoStageBelief",
    "TwoStageFiltered",
    "Unscented",
    "WienerFiltered",
    "augment",
    "compare",
    "detect_changes",
    "detect_faults",
    "diagnose",
    "extend",
    "filter",
    "fit",
    "fit_parameters",
    "forecast",
    "identify",
    "imm_filter",
    "kalman_bucy",
    "load",
    "locate_fault",
    "log_likelihood",
    "lqg",
    "mean_square_error",
    "models",
    "monte_carlo",
    "plot",
    "predict",
    "run_batch",
    "sample",
    "save",
    "separate",
    "simulate",
    "simulate_loop",
    "smooth",
    "solve_care",
    "solve_continuous_lyapunov",
    "solve_dare",
    "solve_discrete_lyapunov",
    "spectral_factor",
    "steady_state",
    "tune",
    "tune_parameters",
    "two_stage_filter",
    "update",
    "wiener_filter",
    "wiener_kolmogorov",
]
