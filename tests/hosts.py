"""Running a module as several processes at once."""

import json
import subprocess
import sys
from pathlib import Path


def run_hosts(module, *argument_lists):
    """What each of these hosts printed."""
    command = [sys.executable, "-m", module]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[1]
    hosts = [subprocess.Popen(command + more, cwd=root, **pipes) for more in argument_lists]
    try:
        outputs = [host.communicate(timeout=300) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for host, (_, errors) in zip(hosts, outputs, strict=True):
        assert host.returncode == 0, errors
    return [json.loads(printed.splitlines()[-1]) for printed, _ in outputs]
