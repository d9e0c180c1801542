"""``maid-torch restore``."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import tyro
from torch import Tensor

from maid_torch.commands.restore_file import FileJob, Request
from maid_torch.commands.results import Results, digest
from maid_torch.commands.shared import (
    CodePath,
    Device,
    ModelPath,
    Weight,
    check_targets,
    check_white,
    code_file,
    naming,
    parse,
    progress_bar,
)
from maid_torch.imaging.apply.levels import check_noise
from maid_torch.imaging.apply.restorer import Restorer
from maid_torch.imaging.apply.solve import as_prior
from maid_torch.imaging.apply.weight import check_weight
from maid_torch.imaging.energy import warn_if_local
from maid_torch.imaging.files.listing import list_images
from maid_torch.imaging.files.writing import float_name
from maid_torch.imaging.model_file import as_plain_prior, load_reconstruction, on_device
from maid_torch.imaging.noise import NoiseName
from maid_torch.imaging.operators import Blur
from maid_torch.imaging.operators.inpainting import read_mask
from maid_torch.runtime.files import check_writable
from maid_torch.training.devices import resolve_device


@dataclass
class Options:
    """Denoise, deblur or inpaint images. Each keeps its name, format, type, units and metadata."""

    model: ModelPath
    """photo-grey, photo-color, a model.pt, or its run folder."""
    images: Annotated[tyro.conf.Positional[list[Path]], tyro.conf.arg(metavar="IMAGE [IMAGE ...]")]
    """Image files, or folders of them. Subfolders are searched."""
    out: Annotated[Path, tyro.conf.arg(metavar="FOLDER")]
    """The folder for the results."""
    sigma: Annotated[float | Literal["auto"] | None, tyro.conf.arg(metavar="LEVEL|auto")] = "auto"
    """The level of white noise, in the file's units. With whole numbers, a level of up to 1 is a
    part of white. By default the noise is measured in each image."""
    noise: NoiseName = "auto"
    """The kind of noise: white is alike everywhere, shot grows with the light, as in a microscope,
    camera is that of a developed photograph, and rician that of a magnitude MRI. auto tells
    them apart."""
    kernel: Path | None = None
    """A file with a blur kernel, to deblur with. A model from `train deblur` has its own."""
    mask: Path | None = None
    """A file that is 0 where a pixel is missing (or, for a model from `train mri`, a frequency)."""
    weight: Weight = "auto"
    """How strongly a denoiser smooths under --kernel or --mask. By default it is learned."""
    exact: bool = False
    """Solve the denoising problem in full, which is slower than the model's ten learned steps."""
    floats: Annotated[bool, tyro.conf.arg(name="float")] = False
    """Write float32, in the file's units. A format that has no floats becomes TIFF. Few counts are
    written so by default, and --no-float rounds even those."""
    white: float | None = None
    """The value of white in the files, such as 4095. By default it is found from each."""
    device: Device = "auto"
    overwrite: bool = False
    """Replace earlier results. An input is never replaced."""
    resume: bool = False
    """Skip the files that already have their result, from this model and these options."""
    volume: bool = False
    """Denoise a stack as one volume or movie, along all three axes."""
    nonnegative: bool = False
    """With --kernel or --mask, keep the result from going below zero. --noise shot implies it."""
    code: CodePath = None


def run(arguments: Sequence[str]) -> int:
    options = parse(Options, arguments, "maid-torch restore")
    floats = options.floats or (False if "--no-float" in arguments else None)
    request = _request(options, floats)
    results = Results(options.out, _settings(options, request))
    jobs = _jobs(options, request, results)  # Find every fault before the first solve.
    for folder in {target.parent for target in jobs}:
        check_writable(folder)
    for target, job in jobs.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        with naming(job.source), progress_bar(job.source) as bar:
            found, advice = job.write(target, bar.update, partial(results.add, source=job.source))
        print(f"{job.source} -> {target} ({found})", *advice, sep="\n  ", flush=True)
    return 0


def _request(options: Options, floats: bool | None) -> Request:
    sigma = None if isinstance(options.sigma, str) else options.sigma
    if sigma is not None and not 0 < sigma < math.inf:
        raise ValueError(f"`sigma` must be positive and finite, not {sigma:g}.")
    check_white(options.white)
    check_weight(options.weight)
    model = load_reconstruction(options.model, code_file(options.code))
    device = resolve_device(options.device)
    check_noise(model, options.noise, sigma is not None)
    restorer = Restorer(model, sigma, options.noise, exact=options.exact)
    prior = model.operator.denoises and (options.kernel or options.mask)
    if options.volume and (prior or not model.plainly_denoises):
        raise ValueError("--volume is for denoising, with no --kernel or --mask.")
    if options.nonnegative and not prior:
        raise ValueError("--nonnegative is for a denoiser with --kernel or --mask.")
    restorer = (_as_prior if prior else _as_trained)(restorer, options)
    warn_if_local(restorer.model)
    # MPS has no float64, and a model that was trained in it restores as well without.
    on_device(restorer.model, device)
    return Request(restorer, options.white, floats, options.volume)


def _as_prior(restorer: Restorer, options: Options) -> Restorer:
    """Let a denoiser deblur or inpaint."""
    if options.noise not in ("auto", "white", "shot"):
        raise ValueError(f"--kernel and --mask take white or shot noise, not {options.noise}.")
    if restorer.sigma and options.weight != "auto":
        raise ValueError("--sigma sets the weight here. Give only one of --sigma and --weight.")
    blur = Blur.from_file(options.kernel) if options.kernel else None
    mask = read_mask(options.mask) if options.mask else None
    prior = as_prior(as_plain_prior(restorer.model), blur)
    nonnegative = options.nonnegative or options.noise == "shot"
    return replace(restorer, model=prior, mask=mask, weight=options.weight, nonnegative=nonnegative)


def _as_trained(restorer: Restorer, options: Options) -> Restorer:
    """Give the model any operator from a file, in place of its own."""
    model = restorer.model
    if options.weight != "auto":
        raise ValueError("--weight is for a denoiser, such as photo-grey, with --kernel or --mask.")
    if options.kernel:
        if (blur := model.operator.with_kernel(options.kernel)) is None:
            raise ValueError(
                f"--kernel needs a denoiser or a model from `train deblur`, unlike {options.model}."
            )
        model = model.with_operator(blur)
    if options.mask and model.operator.fills_holes:
        return replace(restorer, mask=read_mask(options.mask))
    if options.mask:
        if (sampling := model.operator.with_mask(options.mask)) is None:
            raise ValueError(
                "--mask needs a denoiser, or a model from `train inpaint` or `train mri`, unlike "
                f"{options.model}."
            )
        model = model.with_operator(sampling)
    return replace(restorer, model=model)


def _settings(options: Options, request: Request) -> str:
    """Return what decides a result, beside its input."""
    state = request.restorer.model.state_dict().values()
    weights = hashlib.sha256(b"".join(_bytes(w) for w in state))
    files = [path and digest(path) for path in (options.kernel, options.mask)]
    chosen = "sigma", "noise", "weight", "exact", "white", "volume", "nonnegative"
    return repr([weights.hexdigest(), files, request.floats, *map(vars(options).get, chosen)])


def _bytes(weight: object) -> bytes:
    if not isinstance(weight, Tensor):  # a module's extra state
        return repr(weight).encode()
    return (weight if weight.is_complex() else weight.float()).cpu().numpy().tobytes()


def _jobs(options: Options, request: Request, results: Results) -> dict[Path, FileJob]:
    """Return the job for each result that is still to be made."""
    if options.resume and options.overwrite:
        raise ValueError("--resume keeps earlier results, and --overwrite replaces them. Give one.")
    pairs, jobs = [], {}
    for source, target in _pairs(options):
        names = dict.fromkeys([target, float_name(target)] if options.resume else [])
        if done := [name for name in names if results.is_result_of(name, source)]:
            pairs.append((source, done[0]))
            continue
        job = FileJob(request, source)
        job.check(target := float_name(target) if job.floats else target)
        pairs.append((source, target))
        jobs[target] = job
    inputs = [path for path in (options.kernel, options.mask) if path]
    check_targets(pairs, options.out, options.overwrite or options.resume, inputs, " or --resume")
    folders = [path.resolve() for path in options.images if path.is_dir()]
    for target in filter(Path.exists, jobs):
        if any(map(target.resolve().is_relative_to, folders)) and not results.has(target):
            raise ValueError(
                f"{target} lies in an input folder and is no earlier result, so it may be an "
                "original. Choose another --out."
            )
        if options.resume:
            raise FileExistsError(
                f"{target} exists, but is not the result of {jobs[target].source} with this model "
                "and these options. Choose another --out, or use --overwrite to replace it."
            )
    if skipped := len({target for _, target in pairs}) - len(jobs):
        print(f"Skipped {skipped} file{'s' * (skipped > 1)} whose result is there.")
    return jobs


def _pairs(options: Options) -> list[tuple[Path, Path]]:
    """Return each input, with the place of a result of its own format."""
    pairs = []
    for path in options.images:
        if path.is_dir():
            listing = list_images(path, without=options.out)
            print(*listing.notes(), end="\n" * bool(listing.skipped))
            pairs += [(source, options.out / source.relative_to(path)) for source in listing.paths]
        else:
            pairs.append((path, options.out / path.name))
    if not pairs:
        raise ValueError("Name at least one image to restore.")
    return pairs
