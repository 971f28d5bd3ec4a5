"""The choice between Jacobians and sigma points."""

import dataclasses

import numpy as np

from kfjax._core.arrays import is_concrete
from kfjax._core.display import count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Unscented:
    """Linearisation by 2n + 1 sigma points, at `alpha √(n + kappa)` standard deviations.

    `beta=2` is right for a Gaussian state. A small `alpha` keeps the points near the mean. Where
    round-off would swamp their differences, derivatives stand in. If `beta + alpha² kappa / n` is
    negative, a covariance can turn out indefinite, which is an error.
    """

    __module__ = "kfjax"  # the name that pickles store

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_concrete(value) or np.ndim(value) or not np.isfinite(value):
                raise ValueError(f"{name} must be one finite number, and static, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.alpha <= 0:
            raise ValueError(f"alpha must be positive, not {self.alpha}.")


def checked_linearization(how: str | Unscented, states: int) -> str | Unscented:
    """The argument `linearization`, for so many states."""
    if not isinstance(how, Unscented) and how not in ("extended", "unscented"):
        raise ValueError(
            f'linearization must be "extended", "unscented" or kf.Unscented(...), not {how!r}.'
        )
    if isinstance(how, Unscented) and states + how.kappa <= 0:
        raise ValueError(f"kappa must exceed {-states}, as there are {count(states, 'state')}.")
    return how
