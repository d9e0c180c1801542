"""The angles of a scan's views, from a range or from a file as a spreadsheet saves it."""

import codecs
import math
import re
from pathlib import Path

import numpy as np

from maid_torch.solvers.rows import Array


def read_angles(text: str, count: int) -> Array:
    """Return the degrees that ``text`` names, for a scan of ``count`` views."""
    if not (path := Path(text)).is_file():
        try:
            return np.linspace(0, float(text), count, endpoint=False)
        except ValueError:
            raise ValueError(f"--angles is {text}, which is neither a number nor a file.") from None
    try:
        if path.suffix == ".npy":
            return np.asarray(np.load(path, allow_pickle=False), float).squeeze()
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        words = content.decode("utf-16" if wide else "utf-8-sig", "ignore")
        # A comma parts two numbers, or stands for the point. Only the count can tell.
        readings = [_numbers(words, count)]
        if "." not in words and len(readings[0]) != count:
            readings.append(_numbers(re.sub(r"(?<=\d),(?=\d)", ".", words), count))
        return next((each for each in readings if len(each) == count), readings[0])
    except (ValueError, EOFError) as error:
        raise ValueError(f"Cannot read angles from {path}: {error}") from error


def _numbers(text: str, count: int) -> Array:
    lines = re.sub(r"#.*|[\"'°\x1a]", "", text).replace("−", "-").splitlines()
    rows = [row for line in lines if (row := re.sub("[,;]", " ", line).split())]
    while rows and not any(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", word) for word in rows[0]):
        del rows[0]  # a heading
    numbers = np.array([word for row in rows for word in row], float)
    if len(rows) == count and {len(row) for row in rows} == {2}:
        places = numbers[::2]
        if places[0] in (0, 1) and (np.diff(places) == 1).all():  # They number the rows.
            return numbers[1::2]
    return numbers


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
