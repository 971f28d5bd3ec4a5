import json
import sys

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.manual.running import ROOT, TIMEOUT, environment

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))

pytestmark = [
    pytest.mark.manual,
    pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem),
]


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]


def pictures(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return sum(any(kind.startswith("image/") for kind in out.get("data", {})) for out in outputs)


def test_is_stored_with_the_outputs_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert pictures(notebook)
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]


def test_executes(path, tmp_path):
    # The kernel that a notebook names may be another environment's, so this one is made here.
    spec = tmp_path / "kernels" / "here" / "kernel.json"
    spec.parent.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec.write_text(json.dumps({"argv": argv, "display_name": "here", "language": "python"}))
    specs = KernelSpecManager(kernel_dirs=[str(tmp_path / "kernels")])
    manager = AsyncKernelManager(kernel_name="here", kernel_spec_manager=specs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    client = NotebookClient(notebook, km=manager, timeout=TIMEOUT, startup_timeout=TIMEOUT)
    client.execute(cwd=str(tmp_path), env=environment(), cleanup_kc=True)
    assert pictures(notebook) == stored
