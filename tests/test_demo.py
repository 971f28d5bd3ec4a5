import re
import sys

import jax
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import nile

from kfjax import __main__ as demo


def test_the_data_are_statsmodels():
    data = nile.load_pandas().data
    assert_array_equal([demo.YEARS, demo.FLOW], [data.year, data.volume])


def test_reports_the_published_variances_and_saves_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.main()
    report = capsys.readouterr().out
    fitted = [float(number) for number in re.findall(r"variance [QR] +(\S+)", report)]
    assert_allclose(fitted, [15099, 1469.1], 2e-3)
    assert "converged in" in report
    assert (tmp_path / "nile.png").read_bytes().startswith(b"\x89PNG")


def test_runs_without_matplotlib_or_float64(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with jax.enable_x64(False):
        demo.main()
    report = capsys.readouterr().out
    assert "15098.5" in report
    assert "Install matplotlib" in report
    assert not list(tmp_path.iterdir())
