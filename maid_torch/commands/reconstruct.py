"""``maid-torch reconstruct``."""

import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import tyro

from maid_torch.commands import EXIT_BAD_INPUT
from maid_torch.commands.shared import (
    CodePath,
    Device,
    Weight,
    check_targets,
    code_file,
    describe_weight,
    naming,
    parse,
    progress_bar,
)
from maid_torch.imaging.apply.measurement import white_of
from maid_torch.imaging.apply.solve import as_prior, solve
from maid_torch.imaging.apply.weight import LEARNING, check_weight, choose
from maid_torch.imaging.energy import Reconstruction, warn_if_local
from maid_torch.imaging.files.scans import open_kspace, open_sinograms
from maid_torch.imaging.model_file import as_plain_prior, load_model
from maid_torch.imaging.scanners.stacks import CtStack, MriStack, Stack
from maid_torch.runtime.files import check_writable, write_atomically
from maid_torch.runtime.modules import converted
from maid_torch.training.devices import resolve_device
from maid_torch.training.figures import draw_pair

_USAGE = """\
usage: maid-torch reconstruct KIND FILE... --out FOLDER [OPTIONS]

  mri   multi-coil k-space, from .npy, BART's .cfl or fastMRI's .h5
  ct    a parallel-beam sinogram, from .npy, TIFF or DataExchange's .h5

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
    """The prior's weight. By default it is learned from one slice of each file."""
    device: Device = "auto"
    overwrite: bool = False
    """Replace earlier results. An input is never replaced."""
    code: CodePath = None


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

    angles: Annotated[str | None, tyro.conf.arg(metavar="DEGREES|FILE")] = None
    """The range that the views cover evenly, or a .npy or text file with each one's angle. Both
    are in degrees. By default those in the scan's file, or else 180."""
    centre: float | None = None
    """The detector, counted from 0, on which the axis of rotation falls. By default it is found."""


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
    model = load_model(options.model, code_file(options.code))
    device = resolve_device(options.device)
    if model.channels != 1:
        raise ValueError(f"{options.model} is a colour model, but these images are grey.")
    warn_if_local(prior := converted(as_prior(as_plain_prior(model)), torch.float32, device))
    stacks: dict[Path, Stack] = {}
    for path in options.files:  # Find every fault before the first solve.
        scan = open_kspace(path) if name == "mri" else open_sinograms(path)
        with naming(path):
            if isinstance(options, CtOptions):
                stacks[path] = CtStack(scan, options.angles, options.centre)
            else:
                stacks[path] = MriStack(scan, getattr(options, "sensitivities", None))
    others = [getattr(options, "sensitivities", None), Path(getattr(options, "angles", None) or "")]
    pairs = [(p, options.out / f"{p.stem}{end}") for p in stacks for end in (".npy", ".png")]
    check_targets(pairs, options.out, options.overwrite, [path for path in others if path])
    check_writable(options.out)
    options.out.mkdir(parents=True, exist_ok=True)
    for path, stack in stacks.items():
        with naming(path):
            words = _write(path, stack, prior, options, device)
        print(f"{path} -> {options.out / path.stem}.npy ({words})", flush=True)
    return 0


def _write(
    path: Path, stack: Stack, prior: Reconstruction, options: Options, device: torch.device
) -> str:
    """Reconstruct every slice with the weight and the scale of a typical one."""
    count, typical = stack.scan.slices, stack.typical
    learning = LEARNING * (options.weight == "auto")
    images = []
    classical = stack.classical(typical)
    with progress_bar(path) as bar, torch.no_grad():

        def report(share: float, slices: int = 1) -> None:
            bar.update(share * slices / (learning + count))

        measured = stack.measurement(typical, device)
        setting = choose(prior, measured, options.weight, lambda share: report(share, learning))
        for index, energy in enumerate(stack.energies):
            if not energy or setting.classical is not None:
                images.append(stack.classical(index) if energy else torch.zeros_like(classical))
                continue
            own = measured if index == typical else stack.measurement(index, device)
            images.append(stack.image(index, own, solve(prior, own, [setting], report)).cpu())
    np.save(buffer := io.BytesIO(), torch.stack(images) if stack.scan.stacked else images[0])
    write_atomically(options.out / f"{path.stem}.npy", buffer.getbuffer())
    title = f"with {options.model.name}" if setting.classical is None else "the same: it did better"
    shown = {stack.classical_name: classical, title: images[typical]}
    scale = white_of(images[typical]) or 1.0
    draw_pair(
        {name: v[None] / scale for name, v in shown.items()}, options.out / f"{path.stem}.png"
    )
    words = [f"{count} slices"] * (count > 1)
    if isinstance(stack, CtStack):
        words += [f"centre {stack.beam.centre:.1f}"]
        words += [f"dead detectors {', '.join(map(str, stack.dead))}"] * bool(len(stack.dead))
    return "; ".join([*words, describe_weight(setting)])
