"""The names that a filter of your own needs. The page "Adding a filter" shows how they fit.

Subclass `LinearStep` or `Step`, and pass an instance as `method=`. The loop, gaps, batches and
derivatives then come with it.
"""

from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep, Prediction, Reading, Step, Update, Wrapper
from kfjax._engine.updates import Estimate, Gain
from kfjax._linalg.small import eye, mm, symmetric, whitener

__all__ = [
    "COVARIANCE",
    "Estimate",
    "Gain",
    "LinearStep",
    "Prediction",
    "Reading",
    "Step",
    "System",
    "Update",
    "Wrapper",
    "eye",
    "mm",
    "symmetric",
    "whitener",
]
