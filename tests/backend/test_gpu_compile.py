"""The main functions, compiled for an A100. This needs the CUDA plugin, but no GPU."""

import pytest

from experiments.gpu_compile import CELLS, gpu, measure

pytestmark = [
    pytest.mark.slow,
    pytest.mark.optimised,
    pytest.mark.skipif(gpu() is None, reason="XLA's CUDA compiler is not installed"),
]


# Any operation on a loop's results makes XLA copy them: 125 MiB at 4 states, and 375 at 12.
@pytest.mark.parametrize(
    "cell, launches, megabytes",
    [(CELLS[0], 17, 200), (CELLS[1], 58, 5800), (CELLS[2], 12.1, 600), (CELLS[4], 26, 520)],
)
def test_a_step_keeps_to_its_launches_and_waits_for_no_host(cell, launches, megabytes):
    found, waits, workspace, _ = measure(cell, "kfjax")
    assert 2 <= found <= launches
    assert waits < 5
    assert workspace <= megabytes
