"""A program written for a `Flow` gives the same on the device as in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kfjax._fitting.optimiser.control_flow import Flow, run_on_device


def collatz(flow, start):
    """Branches within a loop, only one of which calls."""
    v = flow.variables(x=start, steps=0)
    for _ in flow.loop(lambda: v.x != 1, 20):
        is_odd = flow.keep(v.x % 2 == 1)
        for _ in flow.once_if(is_odd):
            v.x = flow.call(v.x)
        for _ in flow.once_if(~is_odd):
            v.x = v.x // 2
        v.steps += 1
    return v.x, v.steps


def nested(flow, start):
    """Loops that may be empty, and values that outlast a call."""
    v = flow.variables(total=start)
    for i in flow.loop(lambda: True, start % 4):
        before = flow.compute(lambda: 2 * v.total)
        for j in flow.loop(lambda: True, i):
            first = flow.keep(flow.call(start + j))
            second = flow.call(first)
            v.total += first * second
        v.total += before
    return v.total, start


def expected(program, n):
    if program is nested:
        total = n
        for i in range(n % 4):
            total = 3 * total + sum((3 * k + 1) * (9 * k + 4) for k in range(n, n + i))
        return total, n
    steps = 0
    while n != 1 and steps < 20:
        n, steps = 3 * n + 1 if n % 2 else n // 2, steps + 1
    return n, steps


@pytest.mark.parametrize("program", [collatz, nested])
def test_each_member_of_a_batch_goes_its_own_way(program):
    traces = []

    def function(x, wanted=True):
        traces.append(x)
        return jnp.where(wanted, 3 * x + 1, -1)

    def on_device(start):
        return run_on_device(lambda flow: program(flow, start), function, start, lambda n, _: n, 0)[
            0
        ]

    starts = np.array([1, 2, 3, 4, 7, 27])
    right = [expected(program, int(start)) for start in starts]
    assert_array_equal(np.transpose(jax.jit(jax.vmap(on_device))(starts)), right)
    assert len(traces) == 2  # for its shape, and once in the loop
    assert_array_equal(jax.jit(on_device)(starts[-1]), right[-1])
    assert_array_equal([program(Flow(lambda x: 3 * x + 1), start) for start in starts], right)


def test_the_watcher_sees_every_step():
    def watch(seen, so_far):
        return seen.at[so_far[1]].set(so_far[0])

    start = jnp.array(3)
    _, seen = run_on_device(
        lambda flow: collatz(flow, start), lambda x, _: 3 * x + 1, start, watch, jnp.zeros(8, int)
    )
    assert_array_equal(seen, [3, 10, 5, 16, 8, 4, 2, 1])
