"""The operators of MRI and CT, their files, and `maid-torch reconstruct`."""

import copy
from pathlib import Path

import h5py
import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import iradon, radon, resize

from maid_torch import imaging
from maid_torch.imaging.files.scans import open_kspace
from maid_torch.imaging.operators import CoilSampling, ParallelBeam

RNG = np.random.default_rng
SIDE = 48
PHANTOM = resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE), anti_aliasing=True)


def decibels(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))


def centred(transform, values):
    axes = (-2, -1)
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axes), norm="ortho"), axes)


def coil_maps():
    down, across = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    corners = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
    maps = np.stack(
        [
            np.exp(-((down - a) ** 2 + (across - b) ** 2) / 3 + 1j * (a * across + b))
            for a, b in corners
        ]
    )
    return maps / np.sqrt((np.abs(maps) ** 2).sum(0))


def kspace(centre=10):
    lines = (np.arange(SIDE) % 3 == 1) | (np.abs(np.arange(SIDE) - SIDE // 2 + 0.5) < centre / 2)
    noise = RNG(0).standard_normal((2, 4, SIDE, SIDE))
    return 1e-4 * (
        (centred(np.fft.fft2, coil_maps() * PHANTOM) + 0.003 * (noise[0] + 1j * noise[1])) * lines
    ).astype("c8")


def sinogram(degrees):
    """Another projector's, at three times the resolution."""
    fine = resize(skimage.data.shepp_logan_phantom(), (3 * SIDE, 3 * SIDE), anti_aliasing=True)
    views = radon(np.roll(fine, (-1, -1), (0, 1)), degrees).T / 3
    return np.roll(views, 1, 1).reshape(len(degrees), SIDE, 3).mean(2)


@given(
    size=st.integers(2, 9),
    degrees=st.lists(st.floats(-400, 400), min_size=1, max_size=4),
    shift=st.floats(-1, 1),
)
def test_the_projectors_adjoint_is_exact_whether_it_is_stored_or_not(device, size, degrees, shift):
    x = torch.randn(2, 1, size, size, dtype=torch.float64).to(device)
    y = torch.randn(2, 1, len(degrees), size, dtype=torch.float64).to(device)
    beam = ParallelBeam(size, degrees, size // 2 + shift)
    stored = beam(x), beam.adjoint(y)
    torch.testing.assert_close((stored[0] * y).sum(), (x * stored[1]).sum())
    beam = copy.deepcopy(beam)  # A copy has no matrix yet.
    beam.most_stored = 0
    torch.testing.assert_close((beam(x), beam.adjoint(y)), stored)


@pytest.mark.parametrize("size", [47, 48])
def test_the_projector_gives_the_chords_of_a_gaussian(size):
    places, degrees = np.arange(size) - size // 2, np.array([0, 20, 45, 100, 160.0])
    blob = np.exp(-((places[:, None] + 4) ** 2 + (places - 7) ** 2) / 18)
    middles = 7 * np.cos(np.deg2rad(degrees)) + 4 * np.sin(np.deg2rad(degrees))
    chords = np.sqrt(18 * np.pi) * np.exp(-((places - middles[:, None]) ** 2) / 18)
    found = ParallelBeam(size, degrees.tolist())(torch.tensor(blob)[None, None])[0, 0]
    np.testing.assert_allclose(found, chords, atol=0.08)
    np.testing.assert_allclose(found, radon(blob * (blob > 1e-5), degrees).T, atol=0.1)


def test_the_coils_adjoint_is_exact(device):
    maps, sampled = torch.randn(3, 5, 6, dtype=torch.complex128), torch.rand(5, 6) < 0.5
    operator = CoilSampling(maps, sampled).to(device)
    x = torch.randn(1, 2, 5, 6, dtype=torch.float64).to(device)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


@pytest.mark.slow
@pytest.mark.draws
def test_mri_beats_zero_filling_in_the_files_units(command):
    np.save("scan.npy", data := kspace())
    np.save("maps.npy", 5 * coil_maps().astype("c8"))
    plain = np.sqrt((np.abs(centred(np.fft.ifft2, data)) ** 2).sum(0))
    assert "learned; held-out error" in command("reconstruct", "mri", "scan.npy", "--out", "out")
    command(
        "reconstruct",
        "mri",
        "scan.npy",
        "--out",
        "given",
        "--sensitivities",
        "maps.npy",
        "--weight",
        0.01,
    )
    for folder in ("out", "given"):
        assert (
            decibels(np.load(f"{folder}/scan.npy"), 1e-4 * PHANTOM)
            > decibels(plain, 1e-4 * PHANTOM) + 5
        )
    assert imaging.read_image("out/scan.png").shape[2] > 500


@pytest.mark.slow
def test_the_three_formats_hold_the_same_slices(command):
    stack = np.stack([kspace()[:, :, 4:-4], 0.5j * kspace()[:, :, 4:-4]])
    np.save("a.npy", stack)
    with h5py.File("b.h5", "w") as file:
        file["kspace"] = stack
    Path("c.hdr").write_text(f"# Dimensions\n{SIDE} {SIDE - 8} 1 4 {'1 ' * 9}2\n")
    Path("c.cfl").write_bytes(stack.transpose(2, 3, 1, 0).tobytes("F"))
    for name in ("a.npy", "b.h5", "c.cfl"):
        scan = open_kspace(Path(name))
        np.testing.assert_array_equal([scan.read(i) for i in range(scan.slices)], stack)
    imaging.save_model(imaging.TotalVariation(), "tv.pt")
    command("reconstruct", "mri", "b.h5", "--out", "out", "--weight", 0.01, "--model", "tv.pt")
    first, second = np.load("out/b.npy")
    assert decibels(2 * second, first) > 35


def truncated(path):
    np.save(path, kspace())
    path.write_bytes(path.read_bytes()[:-100])


def huge(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (8, 10**6, 10**6)}
        )


EVEN = np.arange(0, 180, 6.0)
FAULTS = {
    "no fully sampled centre": ("mri", lambda p: np.save(p, kspace(centre=0))),
    "in a corner": ("mri", lambda p: np.save(p, np.fft.ifftshift(kspace(), (1, 2)))),
    "values are real": ("mri", lambda p: np.save(p, kspace().real)),
    "(coils, rows, columns)": ("mri", lambda p: np.save(p, kspace().transpose(1, 2, 0))),
    "truncated": ("mri", truncated),
    "too large for the memory": ("mri", huge),
    "is transposed": ("ct", lambda p: np.save(p, sinogram(EVEN).T)),
    "do not match": ("ct", lambda p: np.save(p, sinogram(2 * EVEN))),
    "30 angles": ("ct --angles degrees.txt", lambda p: np.save(p, sinogram(EVEN[1:]))),
    "radians": ("ct --angles radians.npy", lambda p: np.save(p, sinogram(EVEN))),
    "not among": ("ct --centre 99", lambda p: np.save(p, sinogram(EVEN))),
    "must be positive": ("ct --weight 0", lambda p: np.save(p, sinogram(EVEN))),
}


@pytest.mark.parametrize("words", FAULTS)
def test_bad_measurements_are_refused_with_the_cause(command, words):
    kind, save = FAULTS[words]
    np.savetxt("degrees.txt", EVEN)
    np.save("radians.npy", np.deg2rad(EVEN))
    save(Path("bad.npy"))
    assert words in command("reconstruct", *kind.split(), "bad.npy", "--out", "out", code=2)
    assert not Path("out").exists()


@pytest.mark.slow
def test_ct_beats_filtered_back_projection_on_another_projectors_views(command):
    degrees = np.sort(RNG(0).uniform(0, 360, 24))
    np.savetxt("angles.txt", degrees, '"%.9f",', header="24 angles, in degrees")
    np.save("a.npy", views := sinogram(degrees) + 0.02 * RNG(1).standard_normal((24, SIDE)))
    np.save("b.npy", np.roll(views, -2, 1))
    flags = ["--angles", "angles.txt", "--out", "out"]
    weight = command("reconstruct", "ct", "a.npy", *flags).split("weight ")[1].split(",")[0]
    assert decibels(np.load("out/a.npy"), PHANTOM) > decibels(iradon(views.T, degrees), PHANTOM) + 5
    flags += ["--weight", weight, "--overwrite"]
    imaging.save_model(imaging.FieldOfExperts(2, 3), "quick.pt")  # Only its words are read.
    given = ["reconstruct", "ct", "b.npy", *flags, "--model", "quick.pt", "--centre"]
    assert "at detector 22.0" in command(*given, 24)
    assert "warning" not in command(*given, 22)
    assert "centre 22.0" in command("reconstruct", "ct", "b.npy", *flags)
    assert decibels(np.load("out/b.npy"), np.load("out/a.npy")) > 33
    assert "overwrite the input" in command(
        "reconstruct", "ct", "a.npy", *flags, "--out", ".", code=2
    )
