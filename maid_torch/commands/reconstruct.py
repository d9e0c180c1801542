"""``maid-torch reconstruct``."""

import io
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import tyro
from torch import Tensor

from maid_torch.commands import EXIT_BAD_INPUT
from maid_torch.commands.shared import (
    CodePath,
    Weight,
    check_targets,
    describe_weight,
    naming,
    parse,
    progress_bar,
)
from maid_torch.imaging.apply.measurement import Measurement, white_of
from maid_torch.imaging.apply.solve import as_prior, solve
from maid_torch.imaging.apply.weight import LEARNING, check_weight, choose
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.scans import Scan, open_kspace, open_sinograms
from maid_torch.imaging.model_file import load_model
from maid_torch.imaging.operators import ParallelBeam
from maid_torch.imaging.scanners import ct, mri
from maid_torch.runtime.files import check_writable, write_atomically
from maid_torch.training.devices import resolve_device
from maid_torch.training.figures import draw_pair

_USAGE = """\
usage: maid-torch reconstruct KIND FILE... --out FOLDER [OPTIONS]

  mri   multi-coil k-space, from .npy, BART's .cfl or fastMRI's .h5
  ct    a parallel-beam sinogram, from .npy

maid-torch reconstruct KIND --help lists the options. The results are not for diagnosis."""


@dataclass
class Options:
    files: Annotated[tyro.conf.Positional[list[Path]], tyro.conf.arg(metavar="FILE [FILE ...]")]
    """The measurements."""
    out: Annotated[Path, tyro.conf.arg(metavar="FOLDER")]
    """The folder for each result, STEM.npy, and its picture, STEM.png."""
    model: Annotated[Path, tyro.conf.arg(metavar="MODEL")] = Path("photo-grey")
    """The prior: photo-grey, a model.pt, or its run folder."""
    weight: Weight = "auto"
    """The prior's weight. By default it is learned from each file's middle slice."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    overwrite: bool = False
    """Replace earlier results. An input is never replaced."""
    code: CodePath = None
    """For a regulariser of your own, the Python file that defines its class. It is run."""


@dataclass
class MriOptions(Options):
    """Reconstruct magnitude images from complex k-space with the axes (coils, rows, columns), the
    zero frequency in the middle, and zeros where nothing was measured. Not for diagnosis."""

    sensitivities: Path | None = None
    """The coils' sensitivities, in a file of the same layout. By default they are estimated."""


@dataclass
class CtOptions(Options):
    """Reconstruct images from parallel-beam sinograms with the axes (angles, detectors), as
    skimage.transform.radon(x, degrees).T gives them. Not for diagnosis."""

    angles: Annotated[str, tyro.conf.arg(metavar="DEGREES|FILE")] = "180"
    """The range that the views cover evenly, or a .npy or text file with each one's angle. Both
    are in degrees."""
    centre: float | None = None
    """The detector, counted from 0, on which the axis of rotation falls. By default the middle."""


class _Kind(ABC):
    """A file that has been opened."""

    scan: Scan
    classical_name: str

    @abstractmethod
    def check(self, index: int) -> None: ...

    @abstractmethod
    def measured(self, index: int, device: torch.device) -> Measurement: ...

    @abstractmethod
    def classical(self, index: int) -> Tensor: ...

    @abstractmethod
    def image(self, measured: Measurement, x: Tensor) -> Tensor: ...


class _Mri(_Kind):
    classical_name = "zero-filled"

    def __init__(self, path: Path, options: MriOptions) -> None:
        self.scan = scan = open_kspace(path)
        self._maps = maps = open_kspace(options.sensitivities) if options.sensitivities else None
        if maps and (maps.shape != scan.shape or maps.slices not in (1, scan.slices)):
            raise ValueError(
                f"{options.sensitivities} has {maps.slices} slices of shape {maps.shape}, but "
                f"{path} has {scan.slices} of {scan.shape}."
            )

    @staticmethod
    def _read(scan: Scan, index: int) -> Tensor:
        values = scan.read(index % scan.slices).astype(np.complex64, order="C")
        return torch.from_numpy(values)

    def check(self, index: int) -> None:
        mri.check_kspace(self._read(self.scan, index), calibrates=self._maps is None)
        if self._maps and not 0 < self._read(self._maps, index).abs().max() < np.inf:
            raise ValueError("The sensitivities are all zero, or not finite.")

    def measured(self, index: int, device: torch.device) -> Measurement:
        maps = None if self._maps is None else self._read(self._maps, index)
        return mri.measurement(self._read(self.scan, index).to(device), maps)

    def classical(self, index: int) -> Tensor:
        return mri.zero_filled(self._read(self.scan, index))

    def image(self, measured: Measurement, x: Tensor) -> Tensor:
        return mri.magnitude(measured, x)


class _Ct(_Kind):
    classical_name = "filtered back-projection"

    def __init__(self, path: Path, options: CtOptions) -> None:
        self.scan = open_sinograms(path)
        self._degrees = _angles(options.angles, self.scan.shape[0])
        with naming(path):
            ct.check_angles(self._degrees, self.scan.shape)
        self._beam = ParallelBeam(self.scan.shape[1], self._degrees.tolist(), options.centre)

    def check(self, index: int) -> None:
        ct.check_sinogram(self.scan.read(index), self._degrees, self._beam.centre)

    def measured(self, index: int, device: torch.device) -> Measurement:
        values = torch.from_numpy(self.scan.read(index).astype(np.float32, order="C"))
        return Measurement.of_pixels(self._beam, values.to(device)[None, None])

    def classical(self, index: int) -> Tensor:
        return self.measured(index, torch.device("cpu")).classical()[0, 0]

    def image(self, measured: Measurement, x: Tensor) -> Tensor:
        return self._beam.visible(x)[0, 0]


def _angles(text: str, count: int) -> ct.Array:
    if not (path := Path(text)).is_file():
        try:
            return np.linspace(0, float(text), count, endpoint=False)
        except ValueError:
            raise ValueError(f"--angles is {text}, which is neither a number nor a file.") from None
    try:
        if path.suffix == ".npy":
            return np.asarray(np.load(path, allow_pickle=False), float).squeeze()
        return np.array(re.sub(r'#.*|[,"]', " ", path.read_text("utf-8-sig")).split(), float)
    except (ValueError, EOFError) as error:
        raise ValueError(f"Cannot read angles from {path}: {error}") from error


def run(arguments: Sequence[str]) -> int:
    name, *rest = arguments or [""]
    if name not in ("mri", "ct"):
        asked = name in ("-h", "--help")
        print(_USAGE, file=sys.stdout if asked else sys.stderr)
        return 0 if asked else EXIT_BAD_INPUT
    options = parse(
        MriOptions if name == "mri" else CtOptions, rest, f"maid-torch reconstruct {name}"
    )
    check_weight(options.weight)
    if not options.files:
        raise ValueError("Name at least one file to reconstruct.")
    model, device = load_model(options.model, options.code), resolve_device(options.device)
    if model.channels != 1:
        raise ValueError(f"{options.model} is a colour model, but these images are grey.")
    prior = as_prior(model).to(device, torch.float32)
    kinds: dict[Path, _Kind] = {}
    for path in options.files:  # Find every fault before the first solve.
        kinds[path] = _Mri(path, options) if isinstance(options, MriOptions) else _Ct(path, options)  # type: ignore[arg-type]
        with naming(path):
            for index in range(kinds[path].scan.slices):
                kinds[path].check(index)
    others = [getattr(options, "sensitivities", None), Path(getattr(options, "angles", ""))]
    pairs = [(p, options.out / f"{p.stem}{end}") for p in kinds for end in (".npy", ".png")]
    check_targets(pairs, options.out, options.overwrite, [path for path in others if path])
    check_writable(options.out)
    options.out.mkdir(parents=True, exist_ok=True)
    for path, kind in kinds.items():
        with naming(path):
            words = _write(path, kind, prior, options, device)
        print(f"{path} -> {options.out / path.stem}.npy ({words})", flush=True)
    return 0


def _write(
    path: Path, kind: _Kind, prior: Reconstruction, options: Options, device: torch.device
) -> str:
    """Reconstruct every slice with the weight and the scale of the middle one."""
    count, middle = kind.scan.slices, kind.scan.slices // 2
    learning, images = LEARNING * (options.weight == "auto"), {}
    with progress_bar(path) as bar, torch.no_grad():

        def report(share: float, slices: int = 1) -> None:
            bar.update(share * slices / (learning + count))

        measured = kind.measured(middle, device)
        setting = choose(prior, measured, options.weight, lambda share: report(share, learning))
        for index in range(count):
            measured = kind.measured(index, device)
            own = setting if setting.white else choose(prior, measured, options.weight, report)
            images[index] = kind.image(measured, solve(prior, measured, [own], report)).cpu()
    stack = torch.stack([images[index] for index in range(count)]).numpy()
    np.save(buffer := io.BytesIO(), stack if kind.scan.stacked else stack[0])
    write_atomically(options.out / f"{path.stem}.npy", buffer.getbuffer())
    shown = {
        kind.classical_name: kind.classical(middle),
        f"with {options.model.name}": images[middle],
    }
    scale = white_of(images[middle]) or 1.0
    draw_pair(
        {name: v[None] / scale for name, v in shown.items()}, options.out / f"{path.stem}.png"
    )
    return f"{count} slices; " * (count > 1) + describe_weight(setting)
