"""Mapping a function over a batch in chunks, on every core or device."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from kfjax._core.arrays import AnyArray, Numbers, as_array, is_concrete, is_key, shape_error
from kfjax._core.closure import Program
from kfjax._core.progress import Progress
from kfjax._models.intake import checks

Result = TypeVar("Result")

_FEWEST_FOR_LANES = 256  # a smaller batch of filters does not use the CPU's vector lanes
_CPU_CHUNK_BYTES = 2**25  # small enough to stay near the cache
_MOST_CHUNK_BYTES = 2**29


def run_batch(
    function: Callable[..., Result],
    *batches: PyTree,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Result:
    """The results of `jax.vmap(function)(*batches)`, computed in chunks on every core or device.

    - `batches`: pytrees whose arrays all have the members along their first axis. Only a few
      chunks are read at a time, so a `numpy.memmap` may be larger than memory.
    - `chunk`: how many members a core or device takes at once. The default follows their size.
    - `devices`: by default all of `jax.local_devices()`.
    - `progress`: whether to draw a bar. By default one appears if the work takes a while.

    The results are NumPy arrays, gathered on the host. `function` is traced at each call, so it
    sees what it closes over as that is now, and compiles only if its program has changed.
    """
    if not callable(function):
        raise ValueError(f"function must be callable, not a {type(function).__name__}.")
    devices = checked_devices(jax.local_devices() if devices is None else devices)
    leaves, structure = jax.tree.flatten(batches)
    with _without_mesh(leaves):
        arrays, workers = _checked_leaves(batches), workers_for(devices)
    total = len(arrays[0])
    key_kinds: list[Numbers] = []

    # Random keys cross to the host and back as their bits.
    def on_member(*member: Array) -> PyTree:
        arguments = jax.tree.unflatten(structure, map(_as_key, member, map(_key_kind, leaves)))
        result = function(*arguments)
        key_kinds[:] = map(_key_kind, jax.tree.leaves(result))
        return jax.tree.map(_as_bits, result)

    def shapes(*size: int) -> list[jax.ShapeDtypeStruct]:
        dtypes = (jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
        return list(map(jax.ShapeDtypeStruct, (size + a.shape[1:] for a in arrays), dtypes))

    with _without_mesh():
        if chunk is None:
            chunk = _default_chunk(jax.make_jaxpr(on_member)(*shapes()), total, devices)
        size = max(min(checks.whole_number("chunk", chunk), total), 1)
        traced, outputs = jax.make_jaxpr(jax.vmap(on_member), return_shape=True)(*shapes(size))
    program = Program.of(traced, outputs, derivatives=False)
    results = [np.empty((total, *out.shape[1:]), out.dtype) for out in jax.tree.leaves(outputs)]

    def rows(stop: int, device: jax.Device) -> list[Array]:
        return jax.device_put([array[stop - size : stop] for array in arrays], device)

    @functools.cache
    def compiled_for(device: jax.Device) -> Callable[[list[Array]], list[Array]]:
        constants = jax.device_put(list(traced.consts), device)
        compiled = _evaluate.lower(constants, rows(size, device), program=program).compile()
        return functools.partial(compiled, constants)

    def task(number: int) -> Callable[[], int]:
        # The last chunk overlaps the one before, and so has the same shape.
        stop, device = min((number + 1) * size, total), devices[number % len(devices)]
        compiled, arguments = compiled_for(device), rows(stop, device)

        def work() -> int:
            for result, part in zip(results, compiled(arguments), strict=True):
                result[number * size : stop] = np.asarray(part)[number * size - stop :]
            return stop

        return work

    tasks = map(task, range(-(-total // size)))
    bar = Progress("Running", progress)
    with _without_mesh(traced.consts), bar, in_threads(tasks, workers) as stops:
        for stop in stops:
            bar.update(stop / total, f"{stop:,} of {total:,}")
    return jax.tree.unflatten(jax.tree.structure(outputs), map(_as_key, results, key_kinds))


def checked_devices(devices: Iterable[jax.Device]) -> list[jax.Device]:
    """The argument `devices`, as a list."""
    chosen = list(devices) if isinstance(devices, Iterable) else []
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError("devices is empty or no list of devices: pass some of jax.devices().")
    return chosen


def workers_for(devices: Sequence[jax.Device]) -> int:
    """How many threads keep these devices busy. One call uses little more than one CPU core."""
    if devices[0].platform != "cpu":
        return len(devices)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def in_threads(tasks: Iterable[Callable[[], Result]], workers: int) -> Iterator[Iterable[Result]]:
    """The results of the tasks, in order. Only a few are taken ahead, and leaving drops the rest.

    JAX's settings are local to a thread, so a task should only call what is already compiled.
    """
    pool = ThreadPoolExecutor(workers)

    def results() -> Iterable[Result]:
        pending: collections.deque[Future[Result]] = collections.deque()
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

    try:
        yield results()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _without_mesh(*values: PyTree) -> contextlib.AbstractContextManager:
    """A context free of the caller's mesh, as each chunk has one device. Raises under a trace."""
    with contextlib.suppress(ValueError):  # which JAX raises under jit
        if is_concrete(values):
            return jax.set_mesh(None)
    raise ValueError(
        "run_batch drives its work from Python, so it cannot run under jit, vmap or grad. "
        "Put the gradient inside its function, or use jax.vmap."
    )


def _checked_leaves(batches: tuple[PyTree, ...]) -> list[AnyArray]:
    """The arrays in the batches, on the host."""
    arrays: list[AnyArray] = []
    for path, leaf in jax.tree.leaves_with_path(batches):
        name = f"batches{jax.tree_util.keystr(path)}"
        has_gaps = np.ma.isMaskedArray(leaf) or hasattr(leaf, "to_numpy")
        array = np.asarray(as_array(name, leaf) if has_gaps else _as_bits(leaf))
        if not np.ndim(leaf) or (arrays and len(array) != len(arrays[0])):
            expected = f"a first axis of {len(arrays[0]) if arrays else 'the'} members"
            hint = "Stack lists into arrays, and let function close over what the members share."
            raise shape_error(name, np.shape(leaf), expected, hint)
        arrays.append(array)
    if not arrays:
        raise ValueError("run_batch needs at least one array to map function over.")
    return arrays


def _key_kind(leaf: Numbers) -> Numbers:
    """The generator of a random key. None for any other leaf."""
    return jax.random.key_impl(leaf) if is_key(leaf) else None


def _as_bits(leaf: AnyArray) -> AnyArray:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def _as_key(bits: AnyArray, kind: Numbers) -> AnyArray:
    return bits if kind is None else jax.random.wrap_key_data(jnp.asarray(bits), impl=kind)


def _default_chunk(member: ClosedJaxpr, total: int, devices: Sequence[jax.Device]) -> int:
    """A size that shares the work out, and whose arrays fit in the cache or at least in memory."""
    values: list = [*member.in_avals, *(x.aval for step in member.eqns for x in step.outvars)]
    size = 1 + sum(x.size * x.dtype.itemsize for x in values if hasattr(x, "dtype"))
    chunk = -(-total // workers_for(devices))
    if devices[0].platform == "cpu" and total >= _FEWEST_FOR_LANES:
        # Several chunks for each core let them all finish together.
        groups = min(chunk // 4, _CPU_CHUNK_BYTES // size) // _FEWEST_FOR_LANES
        chunk = max(groups, 1) * _FEWEST_FOR_LANES
    return max(min(chunk, _MOST_CHUNK_BYTES // size), 1)


@functools.partial(jax.jit, static_argnames="program", keep_unused=True)
def _evaluate(constants: list[Array], rows: list[Array], *, program: Program) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr.jaxpr, constants, *rows)
