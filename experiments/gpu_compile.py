"""Compile kfjax and dynamax for a GPU, and count what a step would launch. Nothing is timed.

With no GPU, XLA compiles for an A100 from the card's description. That needs Python 3.12 or later
and `pip install "jax[cuda13]"`.
"""

import argparse
import collections
import functools
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from experiments.benchmark import grid
from kfjax._core.display import table

RECORDS, STEPS = 16_384, 500

_A100 = """
platform_name: "CUDA"  device_description_str: "A100"  dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 85100068864  memory_bandwidth: 2039040000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")

_OWN_SIZES = (8, 2), (12, 4), (16, 4), (32, 8)

# Each with the most launches that it should take, as a share of dynamax's.
CELLS = [
    grid.Cell("filter", "own Q", 4, 2, RECORDS, STEPS, 1 / 3),
    grid.Cell("a loss's gradient", "own Q", 4, 2, RECORDS, STEPS, 1 / 3),
    grid.Cell("a loss's gradient", "one model", 4, 2, RECORDS, STEPS, 1 / 6),
    *(grid.Cell("filter", "own Q", *sizes, RECORDS, STEPS, 1) for sizes in _OWN_SIZES),
    grid.Cell("smoother", "own Q", 4, 2, RECORDS, STEPS),
    grid.Cell("likelihood's gradient", "own Q", 4, 2, RECORDS, STEPS),
]


@functools.cache
def gpu() -> Any:
    """This machine's GPU, or else an A100 that exists for the compiler alone, or else None."""
    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    try:
        return topologies.get_topology_desc(
            "", "cuda", target_config=_A100, topology="1x1x1"
        ).devices[0]
    except (RuntimeError, NotImplementedError):
        return None


def compile_for_gpu(function: Callable[..., Any], *args: Any) -> Any:
    """Only the shapes and dtypes of the arguments count."""
    there = jax.sharding.NamedSharding(jax.sharding.Mesh([gpu()], "device"), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), args)
    return jax.jit(function).lower(*shapes).compile()


def count(compiled: Any) -> collections.Counter:
    """The `launches` of one call, and its `waits`: the times that the host reads a condition.

    A branch counts as its cheapest side, and a loop of unknown length as one turn.
    """
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)", text, re.MULTILINE))

    def within(name: str) -> collections.Counter:
        total: collections.Counter = collections.Counter()
        for operation, rest in re.findall(r" = .*?[)}\]] ([a-z][\w-]*)\((.*)", bodies[name]):
            called = [x for x in re.findall(r"%([\w.-]+)", rest.partition(")")[2]) if x in bodies]
            if operation == "while":
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                body = within(re.findall(r"body=%([\w.-]+)", rest)[0])
                total.update({kind: n * int(turns[1] if turns else 1) for kind, n in body.items()})
                total["waits"] += turns is None
            elif operation in ("conditional", "call"):
                total.update(min(map(within, called), key=collections.Counter.total))
                total["waits"] += operation == "conditional"
            elif operation not in _FREE and not operation.endswith("-done"):
                total["launches"] += 1
        return total

    return within(re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0])


def measure(cell: grid.Cell, library: str, precision: str = "float32") -> list:
    """Launches a step, host waits a call, MiB of workspace, and processor seconds to compile."""
    with jax.enable_x64(precision == "float64"):
        fields, y = grid.arguments(cell._replace(records=1), precision)
        batch = {k: x for k, x in (fields | {"y": y}).items() if x.ndim == 3}
        batch = {k: np.broadcast_to(x, (cell.records, *x.shape[1:])) for k, x in batch.items()}
        y, start = batch.pop("y"), time.process_time()
        compiled = compile_for_gpu(grid.function(cell, library), fields | batch, y)
    seconds, counts = time.process_time() - start, count(compiled)
    workspace = compiled.memory_analysis().temp_size_in_bytes >> 20
    return [
        round(counts["launches"] / cell.steps, 1),
        counts["waits"],
        workspace,
        round(seconds, 1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precision", choices=grid.PRECISIONS, default="float32")
    precision = parser.parse_args().precision
    if gpu() is None:
        parser.error('XLA\'s CUDA compiler is missing: pip install "jax[cuda13]"')
    compile_for_gpu(jax.numpy.sin, np.ones(1, "float32"))  # loads the compiler
    rows = []
    for cell in CELLS:
        ours, theirs = (measure(cell, library, precision) for library in ("kfjax", "dynamax"))
        pairs = (f"{a} / {b}" for a, b in zip(ours, theirs, strict=True))
        rows.append([*cell[:3], round(ours[0] / theirs[0], 2), cell.target, *pairs])
    print(f"JAX {jax.__version__}, {gpu().device_kind}. Counts for kfjax / dynamax, not timings\n")
    header = ["work", "batch", "states", "share", "at most", "launches a step", "host waits"]
    print(table(rows, [*header, "MiB", "compile, s"]))


if __name__ == "__main__":
    main()
