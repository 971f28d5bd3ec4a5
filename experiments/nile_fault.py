"""The drop in the Nile's flow around 1899, found as a fault.

The healthy river has a constant, unknown level. The first twenty years are taken to be healthy
and give the variance of a year's flow. From then on a drift may add to the level. Each alarm
uses only the years up to it.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import kfjax as kf
from kfjax import plot
from kfjax.__main__ import FLOW, YEARS
from kfjax._core.display import table

HEALTHY_YEARS = 20
SHARES = (0.01, 0.1, 1.0)  # the drift's variance a year, as a share of the flow's
RATES = (1e-2, 1e-3, 1e-4)


def river(share: float = 0.1) -> tuple[kf.Model, kf.Faults]:
    """The healthy river, and a drift that can start only after the healthy years."""
    R = FLOW[:HEALTHY_YEARS].var(ddof=1)
    watched = (np.arange(len(FLOW)) >= HEALTHY_YEARS).reshape(-1, 1, 1)
    model = kf.Model(A=1, C=1, Q=0, R=R, diffuse=True)
    return model, kf.Faults(A=1, Q=share * R * watched, P0=0, to_output=watched)


def first_alarm(share: float, rate: float) -> int | None:
    """The year of the first alarm."""
    first = int(kf.detect_faults(*river(share), FLOW, false_alarm=rate).first)
    return int(YEARS[first]) if first >= 0 else None


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Year of the first alarm, by false alarms a year")
    rows = [(share, *(first_alarm(share, rate) for rate in RATES)) for share in SHARES]
    print(table(rows, ("drift variance / R", *(f"{rate:g}" for rate in RATES))))

    model, faults = river()
    result, detection = (f(model, faults, FLOW) for f in (kf.two_stage_filter, kf.detect_faults))
    later = result.fault_mean[YEARS >= 1910].mean()
    print(f"\nHealthy level {result.mean[-1, 0]:.0f}; mean fault from 1910 on {later:.0f} (10⁸ m³)")

    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 8), layout="constrained")
    plot.estimates(result, FLOW, times=YEARS, name="flow, $10^8$ m³", label="healthy", ax=axes[0])
    plot.faults(result, detection, times=YEARS, names="change of level", ax=axes[1])
    plot.faults(detection, times=YEARS, ax=axes[2])
    axes[0].set(title="The Nile at Aswan", xlabel="")
    axes[1].set(xlabel="")
    axes[2].set(xlabel="year")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/nile_fault.png", dpi=120)


if __name__ == "__main__":
    main()
