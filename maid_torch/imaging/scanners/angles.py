"""The angles of a scan's views, from a range or from a file as a spreadsheet saves it."""

import csv
import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from maid_torch.runtime.files import decoded
from maid_torch.solvers.rows import Array


def read_angles(text: str, count: int) -> Array:
    """Return the degrees that ``text`` names, for a scan of ``count`` views."""
    if not (path := Path(text)).is_file():
        try:
            return np.linspace(0, float(text), count, endpoint=False)
        except ValueError:
            raise ValueError(f"--angles is {text}, which is neither a number nor a file.") from None
    try:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(path, allow_pickle=False), float).squeeze()
        return _only_reading(decoded(path.read_bytes(), "replace"), count)
    except (ValueError, EOFError, csv.Error) as error:
        raise ValueError(f"Cannot read angles from {path}: {error}") from error


def _only_reading(text: str, count: int) -> Array:
    """Read the table with each separator. Readings with an angle for each view must agree."""
    text = re.sub("#.*|(?<=[0-9])[°\ufffd]|\x1a", "", text).replace("−", "-")
    lines, readings = [line.strip() for line in text.splitlines()], []
    for separator in ",;\t ":
        with suppress(ValueError):
            readings += _columns(lines, separator, count)
    fitting = {tuple(each) for each in readings if len(each) == count}
    if len(fitting) > 1:
        raise ValueError(
            "it is not clear which column holds them, or whether its commas are decimal points. "
            "Head that column `angle`, or keep only it, with decimal points."
        )
    if not readings:
        raise ValueError("it is no table of numbers. Give one angle on each line.")
    return np.array(fitting.pop() if fitting else readings[0])


def _columns(lines: list[str], separator: str, count: int) -> list[Array]:
    """Return those that may hold the angles. Raise ``ValueError`` unless this is a table."""
    rows = [
        row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if any(row)
    ]
    heading: list[str] = []
    while rows and re.search("[a-df-z]", "".join(rows[0]), re.IGNORECASE):
        heading = rows.pop(0)
    if len(rows) == count + 1 and _is_pandas_heading(rows):
        heading = rows.pop(0)
    if len(heading) == 1 and "," in heading[0] and any("," in row[0] for row in rows):
        raise ValueError("its commas separate columns")
    table = np.array([[v.replace(",", ".") for v in row if v.strip()] for row in rows], float)
    if len(table) <= 1 or table.shape[1] == 1:
        return [table.ravel()] * bool(table.size)
    names = [name for name in heading if name or len(heading) == table.shape[1]]
    named = [re.search("angle|theta|deg", name, re.IGNORECASE) for name in names]
    if len(named) == table.shape[1] and sum(map(bool, named)) == 1:
        return [table[:, list(map(bool, named)).index(True)]]
    others = [v for v in table.T if not (v[0] in (0, 1) and (np.diff(v) == 1).all())]
    whole = not any("." in "".join(row) for row in rows) and not heading[1:]
    if whole and separator == "," and len(others) == 2 and table.shape == (count, 2):
        return []  # It is one column with decimal commas.
    return [table.ravel()] if len(table) != count == table.size else others or list(table.T)


def _is_pandas_heading(rows: list[list[str]]) -> bool:
    """Whether the first row is pandas's name for a nameless column, and not an angle too many."""
    first, *others = rows
    floats = all("." in row[-1] for row in others) or others[0] == ["0"]
    return first == ["", "0"] or (first == ["0"] and floats)


def check_angles(degrees: Array, shape: tuple[int, ...]) -> None:
    if degrees.ndim != 1 or not np.isfinite(degrees).all():
        raise ValueError("The angles must be a list of finite numbers, in degrees.")
    if len(degrees) != shape[0]:
        turned = ", so the sinogram is probably transposed" * (len(degrees) == shape[1])
        raise ValueError(
            f"There are {len(degrees)} angles, but the sinogram has {shape[0]} rows and {shape[1]} "
            f"columns{turned}. It must have a row for each angle."
        )
    if len(degrees) > 1 and np.ptp(degrees) <= 2 * math.pi + 0.01:
        raise ValueError(
            f"The angles span only {np.ptp(degrees):.3g}, so they seem to be radians. Give them in "
            "degrees."
        )
