import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import kfjax as kf
from tests.oracle import oracle
from tests.tuning.sharded_fit import problem, summary


def run(*argument_lists):
    """What each of these hosts printed."""
    command = [sys.executable, "-m", "tests.tuning.sharded_fit"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[2]
    hosts = [subprocess.Popen(command + more, cwd=root, **pipes) for more in argument_lists]
    try:
        outputs = [host.communicate(timeout=300) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for host, (_, errors) in zip(hosts, outputs, strict=True):
        assert host.returncode == 0, errors
    return [json.loads(printed.splitlines()[-1]) for printed, _ in outputs]


@pytest.fixture(scope="module")
def on_one_device():
    model, y, u = problem()
    mesh = jax.make_mesh((1,), ("records",), devices=jax.devices()[:1])
    fit = kf.fit(model, jax.device_put(y, NamedSharding(mesh, PartitionSpec("records"))), u)
    total = sum(oracle(fit.model, *record).log_likelihood for record in zip(y, u, strict=True))
    assert_allclose(fit.log_likelihood, total, 1e-10)
    return summary(fit)


@pytest.mark.slow
def test_four_devices(on_one_device):
    assert_allclose(run([])[0], on_one_device, 1e-6)


@pytest.mark.slow
def test_two_hosts(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = run([address, "2", "0"], [address, "2", "1"])
    assert first == second
    assert_allclose(first, on_one_device, 1e-6)
