"""Time kfjax beside its peers, on whatever device JAX has."""

import argparse
import platform
from pathlib import Path

import jax

from experiments import two_stage_speed
from experiments.benchmark import (
    answers,
    cores,
    entrants,
    fits,
    grid,
    loops,
    nonlinear,
    scaling,
    waiting,
)
from experiments.benchmark.cases import CASES, Case
from experiments.benchmark.timing import Timing, race
from kfjax._core.display import table

_HEADER = ["work", "library", "ns a step", "kfjax's lead", "target", "first call, s", ""]

_STUDIES = {
    "answers": answers.report,
    "grid": lambda rounds: grid.report(grid.GRID, rounds, Path("figures/benchmark.png")),
    "tuning": lambda rounds: grid.report(grid.TUNING, rounds),
    "cores": lambda rounds: cores.by_cores(rounds=rounds),
    "nonlinear": nonlinear.report,
    "fits": fits.report,
    "live": waiting.live_loop,
    "own-loop": loops.own_loop,
    "imm": loops.imm,
    "states": scaling.by_states,
    "outputs": scaling.by_outputs,
    "steps": scaling.by_steps,
    "two-stage": lambda rounds: two_stage_speed.report(two_stage_speed.measure(repeats=rounds)),
}


def rows_of(case: Case, timings: list[Timing]) -> list[list]:
    ours, *peers = timings
    rows: list[list] = [[case.title, "kfjax", 1e9 * ours.step, None, None, ours.first_call, ""]]
    for library, step, first_call in peers:
        lead, target = step / ours.step, case.peers.get(library)
        verdict = "" if target is None else "met" if lead >= target else "missed"
        rows.append(["", library, 1e9 * step, lead, target, first_call, verdict])
    return rows


def main() -> None:
    names = [case.name for case in CASES] + ["first-calls", *_STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each library takes")
    parser.add_argument("--against", type=Path, help="another checkout of kfjax, to time too")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()!r}")
    chosen = options.parts or names

    jax.config.update("jax_enable_x64", True)
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0]}\n")
    other = options.against and entrants.other_kfjax(options.against)
    results = [(case, race(case, options.rounds, other)) for case in CASES if case.name in chosen]
    if results:
        print(table([row for result in results for row in rows_of(*result)], _HEADER))
    if "first-calls" in chosen:
        checkouts = {"kfjax": Path(__file__).parents[2], "other kfjax": options.against}
        print(f"\n{waiting.first_calls({k: v for k, v in checkouts.items() if v})}", flush=True)
    for name, study in _STUDIES.items():
        if name in chosen:
            print(f"\n{study(options.rounds)}", flush=True)


if __name__ == "__main__":
    main()
