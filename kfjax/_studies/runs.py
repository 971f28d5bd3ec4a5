"""Means over many runs, summed in chunks on all devices."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree, UInt32

from kfjax._backend import jit
from kfjax._core.progress import Progress
from kfjax._studies.batches import in_threads, workers_for

# Chunks that a device sums in one call. Longer sums are left to the host, which has float64.
_CHUNKS_A_CALL = 32

# A study is cut into this many calls, if it has the chunks. The number of cores plays no part, so
# that it cannot change the order of a sum.
_FEWEST_CALLS = 64

# `(arguments, the runs' numbers, which of them to count) -> sums over those runs`
Summand = Callable[[PyTree, UInt32[Array, " run"], Bool[Array, " run"]], PyTree]


def mean_over_runs(
    summand: Summand,
    arguments: PyTree,
    runs: int,
    chunk: int,
    devices: Sequence[jax.Device],
    bar: Progress,
) -> PyTree:
    """The mean over runs 0 to `runs - 1`, in NumPy float64, with `chunk` at a time on each device.

    Where the devices belong to several processes, each makes this call, and each gets the mean.
    """
    mesh = Mesh(np.array(devices), ("runs",))
    everywhere = NamedSharding(mesh, PartitionSpec())

    def replicate(leaf: Array) -> Array:
        return jax.make_array_from_callback(leaf.shape, everywhere, lambda _: np.asarray(leaf))

    arguments = jax.tree.map(replicate, arguments)
    per_turn = chunk * mesh.size
    per_call = per_turn * min(max(runs // (per_turn * _FEWEST_CALLS), 1), _CHUNKS_A_CALL)
    spans = [np.array([i, min(i + per_call, runs)], np.uint32) for i in range(0, runs, per_call)]
    with jax.set_mesh(mesh):  # in place of any that the caller has set
        program = _sum.lower(arguments, spans[0], summand=summand, chunk=chunk, mesh=mesh).compile()
    bar.update(0)

    def work(span: np.ndarray) -> PyTree:
        return jax.device_get(program(arguments, span))

    # Calls that span several devices must reach them all in the same order.
    workers = workers_for(devices) if mesh.size == 1 else 1
    total = jax.tree.map(lambda leaf: np.zeros(leaf.shape), program.out_info)
    with in_threads((functools.partial(work, span) for span in spans), workers) as parts:
        for (_, stop), part in zip(spans, parts, strict=True):
            total = jax.tree.map(np.add, total, part)
            bar.update(stop / runs, f"{stop:,} of {runs:,} runs")
    return jax.tree.map(lambda leaf: leaf / runs, total)


@functools.partial(jit, static_argnames=("summand", "chunk", "mesh"))
def _sum(
    arguments: PyTree, span: UInt32[Array, "2"], *, summand: Summand, chunk: int, mesh: Mesh
) -> PyTree:
    def on_device(arguments: PyTree, span: Array) -> PyTree:
        def sums(first: Array) -> PyTree:
            runs = first + jnp.arange(chunk, dtype=jnp.uint32)
            return summand(arguments, runs, runs < span[1])

        # A scan, as JAX 0.10 drops the filter's unread outputs from it and not from a while_loop.
        def add_chunk(total: PyTree, first: Array) -> tuple[PyTree, None]:
            part = lax.cond(first < span[1], sums, lambda _: zeros, first)
            return jax.tree.map(jnp.add, total, part), None

        turns = jnp.arange(_CHUNKS_A_CALL) * mesh.size + lax.axis_index("runs")
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, span[0]))
        total, _ = lax.scan(add_chunk, zeros, span[0] + chunk * turns.astype(jnp.uint32))
        return lax.psum(total, "runs")

    # Inside shard_map a device sees whole arrays of its own, so filters keep their fast paths.
    whole = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(arguments, span)
