import re

import pytest

from tests.manual.running import ROOT, run_python

pytestmark = pytest.mark.manual

# These need a quiet machine, minutes, the CUDA compiler or their data.
LEFT_OUT = re.compile(r".*_speed|billion|gpu_.*|converter|drive|heater|imu|tennessee")

EXPERIMENTS = [
    path.stem
    for path in sorted(ROOT.glob("experiments/*.py"))
    if "\ndef main(" in path.read_text(encoding="utf-8") and not LEFT_OUT.fullmatch(path.stem)
]

# What each must print, as the manual quotes it: a pattern before some numbers, and their values.
QUOTED = {
    "accuracy": ("kfjax sqrt", pytest.approx([0, 0, 0, 0, 0], abs=1e-11)),
    "faults": ("optimal two-stage", pytest.approx([0.0298, 0.0196, 0.0267, 0.0239], rel=0.02)),
    "gusts": ("The synthesis predicts", pytest.approx([0.2109], rel=1e-3)),
    "nile_fault": (r"^ *0\.1", [1902, 1905, 1905]),
    "observer": ("observer, exact step", pytest.approx([0.190, 0.505], rel=0.02)),
    "riccati": ("times SciPy's residual:", [36]),
    "settling": ("stiffness", pytest.approx([7.63, 3.03, 4.99, 21.9], rel=0.01)),
    "wrong_start": ("Wiener, no block", pytest.approx([8.29, 2.52, 8.28, 2.51], rel=0.01)),
}


def numbers_after(text, output):
    found = re.search(rf"{text}((?: +\d[\d.e+-]*)+)", output, re.MULTILINE)
    assert found, output
    return [float(number.rstrip(".")) for number in found[1].split()]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_prints_the_manuals_numbers_and_saves_a_figure(name, tmp_path):
    output = run_python("-m", f"experiments.{name}", directory=tmp_path)
    text, expected = QUOTED[name]
    assert numbers_after(text, output) == expected
    assert (tmp_path / "figures" / f"{name}.png").stat().st_size
