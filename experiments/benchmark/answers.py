"""The time to an answer in a new process, compilation included, over dynamax's."""

import json
import subprocess
import sys

import numpy as np

from experiments.benchmark.grid import PRECISIONS
from kfjax._core.display import table

_ONE, _BATCH = ("one record", 4, 2, 1, 500, None), ("one model", 4, 2, 256, 500, None)

# Each job's arguments for `first_answer`, and the most that its ratio should be.
JOBS = {
    "tuning the mismatch, 256 × 100": (("mismatch", 256, 100), 2),
    "the same, 4,096 × 500": (("mismatch", 4096, 500), 1.2),
    "one record: filter": (("filter", *_ONE, False), 2.5),
    "smoother": (("smoother", *_ONE, False), 2.5),
    "likelihood's gradient": (("likelihood's gradient", *_ONE, False), 2),
    "a loss's gradient, data closed over": (("a loss's gradient", *_BATCH, True), 2),
    "the same, smoothed": (("the same, smoothed", *_BATCH, True), 2),
    "the filter's, data as an argument": (("a loss's gradient", *_BATCH, False), 3.5),
}


def _run(*arguments: object) -> list[float]:
    command = [sys.executable, "-m", "experiments.benchmark.first_answer", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command))


def report(rounds: int) -> str:
    """The best of some turns for each library, job and precision."""
    rows = []
    for name, (job, target) in JOBS.items():
        for precision in PRECISIONS:
            libraries = "kfjax", "dynamax"
            turns = [[_run(each, precision, *job) for each in libraries] for _ in range(rounds)]
            (ours, answer), (theirs, expected) = np.min(turns, axis=0)
            # The two libraries draw different records for the mismatch.
            np.testing.assert_allclose(answer, expected, 0.2 if job[0] == "mismatch" else 2e-3)
            rows.append([name, precision, ours, theirs, ours / theirs, target])
    return table(rows, ["job", "precision", "kfjax, s", "dynamax, s", "ratio", "at most"])
