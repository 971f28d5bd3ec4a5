"""Reading a Temperature Control Lab log, as the board's software or a spreadsheet saves it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# What each column may be called, in lower case and without spaces or a unit in brackets.
_NAMES = {"Time": ("time",), "T1": ("t1", "temperature1"), "Q1": ("q1", "heater1")}
_UNITS = {
    "Time": ("", "s", "sec", "seconds"),
    "T1": ("", "c", "degc", "celsius"),
    "Q1": ("", "%", "percent"),
}
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Log(NamedTuple):
    """Seconds, the first sensor's reading in °C (NaN if missing), and its heater's power in %."""

    times: Float[np.ndarray, " time"]
    temperature: Float[np.ndarray, " time"]
    power: Float[np.ndarray, " time"]


def read_log(path: Path) -> Log:
    """The columns Time, T1 and Q1. Raises `ValueError`, naming the line, if one is unclear."""
    lines = unicodedata.normalize("NFKC", _decoded(path.read_bytes())).splitlines()
    try:
        first, delimiter, columns = _header(lines)
        reader = csv.reader(lines[first + 1 :], delimiter=delimiter, skipinitialspace=True)
        width = len(next(csv.reader([lines[first]], delimiter=delimiter)))
        rows: list[list[float]] = []
        for cells in reader:
            is_comment = 0 < len(cells) < width and cells[0].startswith("#")
            if "".join(cells).strip() and not is_comment:
                rows.append(_row(cells, columns, width, first + 1 + reader.line_num))
                if len(rows) > 1 and rows[-1][0] < rows[-2][0]:
                    raise ValueError(f"line {first + 1 + reader.line_num}: time runs backwards.")
        log = Log(*np.reshape(rows, (-1, 3)).T)
        if np.isfinite(log.temperature).sum() < 20:
            raise ValueError("a log needs at least 20 readings.")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    return log


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # Digits and column names are ASCII, so an unknown code page can spoil nothing that is read.
    return data.decode(encoding, errors="replace")


def _header(lines: list[str]) -> tuple[int, str, list[int]]:
    """The header's line, its delimiter, and where each column is."""
    for number, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            split = [re.split(r"[(\[]", cell.lower() + "(") for cell in cells]
            names, units = (
                [re.sub(r"[^a-z0-9%]", "", parts[i]) for parts in split] for i in (0, 1)
            )
            found = [[i for i, name in enumerate(names) if name in own] for own in _NAMES.values()]
            if not all(found):
                continue
            for name, (i, *others) in zip(_NAMES, found, strict=True):
                if others:
                    raise ValueError(f"line {number + 1}: more than one column is {name}.")
                if units[i] not in _UNITS[name]:
                    raise ValueError(f"{cells[i]!r} is not in seconds, degrees Celsius or percent.")
            return number, delimiter, [i for i, *_ in found]
    raise ValueError("found no header with the columns Time, T1 and Q1. Is this a CSV file?")


def _row(cells: list[str], columns: list[int], width: int, line: int) -> list[float]:
    if len(cells) <= max(columns) or "".join(cells[width:]).strip():
        raise ValueError(f"line {line} has {len(cells)} cells, but the header has {width}.")
    values = []
    for name, i in zip(_NAMES, columns, strict=True):
        text = cells[i].strip().replace("\N{MINUS SIGN}", "-")
        if name == "T1" and text.lower() in _MISSING:
            values.append(np.nan)
        elif re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) and name == "Time":
            raise ValueError(
                f"line {line}: the comma in {text!r} is ambiguous. Use decimal points."
            )
        elif re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
            values.append(float(text.replace(",", ".")))
        else:
            raise ValueError(f"line {line}: {name} is {text!r}, which is not a plain number.")
    return values
