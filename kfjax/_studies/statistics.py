"""From a study's means over its runs to results with intervals, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from kfjax._core.arrays import cast
from kfjax._core.chi_square import chi_square_quantile
from kfjax._linalg.small import epsilon
from kfjax._studies.results import Comparison, Study
from kfjax._studies.trials import ROUNDINGS, Trial, unresolved


class Claim(NamedTuple):
    """What a filter reports on any one record."""

    cov: np.ndarray
    channels: np.ndarray  # the number of innovations at each step


def summarised(
    trial: Trial, claims: dict[str, Claim], means: Any, runs: int, confidence: float
) -> Comparison:
    """The studies of all designs, and their differences, from the `Sums` over the runs' count."""
    noise_scale, paired = np.asarray(trial.noise_scale), int(trial.paired)
    floor, tail = unresolved(means.power, noise_scale), (1 - confidence) / 2
    t = -stdtrit(paired // 2, tail) if paired else np.nan

    def deviation(spread: np.ndarray, unit: Any) -> np.ndarray:
        """The standard error of a mean over the runs."""
        return np.asarray(unit, float) * np.sqrt(spread / (paired or np.nan))

    def study(errors: Any, claim: Claim, unit: Any) -> Study:
        mse = np.diagonal(errors.square, axis1=1, axis2=2)
        nees, rank, variance, channels = errors.own or (
            *_nees(claim.cov, errors.square, np.maximum(noise_scale, floor / ROUNDINGS / eps)),
            np.diagonal(claim.cov, axis1=1, axis2=2),
            claim.channels,
        )
        _require_digits(mse, means.power, variance, noise_scale, trial.ensemble is not None)
        fields: dict[str, Any] = {"mse": mse, "bias": errors.bias, "variance": variance}
        fields["mse_band"] = _square_band(mse, deviation(errors.spread, unit), t)
        fields["nees"] = np.where(np.isfinite(claim.cov).all((1, 2)), nees, np.nan)
        fields["nis"] = np.where(channels > 0, errors.nis, np.nan)
        fields |= {"nees_band": _band(rank, runs, tail), "nis_band": _band(channels, runs, tail)}
        return Study(**cast(fields, noise_scale.dtype), runs=runs, confidence=float(confidence))

    eps, units = epsilon(noise_scale), [np.asarray(design.unit) for design in trial.designs]
    studies = dict(zip(claims, map(study, means.errors, claims.values(), units), strict=True))
    mse = np.array([np.diagonal(errors.square, 0, 1, 2).mean() for errors in means.errors])
    std = deviation(means.spread, units[0].max())
    own = np.column_stack([mse, _square_band(mse, std[:-1, -1], t)])
    between = (mse[:, None] - mse)[..., None] + std[:-1, :-1, None] * [0, -t, t]
    between[..., 0] = mse[:, None] - mse  # which a single run has too

    def named(rows: Any) -> dict:
        return dict(zip(claims, rows, strict=True))

    return Comparison(studies, *cast((named(own), named(map(named, between))), noise_scale.dtype))


def _nees(cov: np.ndarray, square: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`tr(P⁻¹ E[e e'])` over the directions where P is more than round-off, and their number.

    Round-off is judged against each variance, or against `least` if that is larger.
    """
    cov = np.where(np.isfinite(cov).all((1, 2), keepdims=True), cov, 0)
    scale = np.sqrt(np.fmax(np.diagonal(cov, axis1=1, axis2=2), least, dtype=float))
    scale = np.where(scale > 0, scale, 1)[:, None]
    values, vectors = np.linalg.eigh(cov / scale / scale.mT)
    kept = values > ROUNDINGS * epsilon(cov)
    Z = vectors.mT / scale / np.sqrt(np.where(kept, values, np.inf))[..., None]
    with np.errstate(invalid="ignore"):  # an error that overflowed is reported later
        return (Z @ square * Z).sum((1, 2)), kept.sum(1)


def _square_band(mean: np.ndarray, std: np.ndarray, t: float) -> np.ndarray:
    """The interval of a mean of squares. It is skewed, but its cube root is nearly normal."""
    spread = (std / np.where(mean > 0, 3 * mean, 1))[..., None]
    with np.errstate(divide="ignore"):  # a few runs may set no upper limit
        return mean[..., None] / np.maximum(1 - spread**2 + spread * [t, -t], 0) ** 3


def _band(freedom: np.ndarray, runs: int, tail: float) -> np.ndarray:
    """The central interval for the mean of `runs` chi-square variables."""
    levels, step = np.unique(freedom, return_inverse=True)
    total = levels * float(runs)
    limits = [chi_square_quantile(tail, total, upper=upper) for upper in (False, True)]
    return np.nan_to_num(np.stack(limits, 1) / runs)[step]


def _require_digits(
    mse: np.ndarray, power: np.ndarray, variance: np.ndarray, noise_scale: np.ndarray, many: bool
) -> None:
    """Raise if the state grew so large that rounding it acts as a noise of its own."""
    if many and np.isnan(power[0]).any():
        raise ValueError(
            "truth holds a plant that is not valid: a covariance that is not one, or a number that "
            "is not finite. Build that plant outside jax.vmap to learn which."
        )
    rounding = epsilon(noise_scale) ** 2 * power
    noise = np.where(noise_scale > 0, noise_scale, np.nan_to_num(variance, posinf=0).max(0))
    swamped = (noise > 0) & (rounding > 0.1 * noise) & (rounding > 1e-4 * mse)
    failed = np.any(swamped | ~np.isfinite(mse + rounding), axis=1)
    if failed.any():
        raise ValueError(
            f"At step {failed.argmax()} the simulated state or its estimate is too large for "
            f"{noise_scale.dtype} to resolve the error. Take fewer steps or a wider dtype, or use "
            "mean_square_error, which steps the error itself."
        )
