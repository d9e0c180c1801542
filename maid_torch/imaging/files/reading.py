"""Opening an image file by its content, and reading it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import UnidentifiedImageError
from torch import Tensor

from maid_torch.imaging.files.arrays import ArrayFile
from maid_torch.imaging.files.contents import Contents, contents_of
from maid_torch.imaging.files.formats import FOREIGN, RAW, READ, suffix_of
from maid_torch.imaging.files.netpbm import NetpbmFile
from maid_torch.imaging.files.nifti import NiftiFile
from maid_torch.imaging.files.photos import PhotoFile
from maid_torch.imaging.files.picture import ImageFile, Picture, Scale
from maid_torch.imaging.files.tiff import open_tiff

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEADER = 348  # bytes, which is NIfTI's


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Return a file of one image as a float32 ``(C, H, W)`` tensor in [0, 1], with C = 1 or 3.

    The image is turned upright and its alpha is left out. White is that of the file's type.

    Example:
        >>> from PIL import Image
        >>> Image.new("L", (3, 2), 51).save("grey.png")
        >>> image = read_image("grey.png")
        >>> image.shape, image.max()
        (torch.Size([1, 2, 3]), tensor(0.2000))
    """
    path = Path(path)
    contents, picture = survey(path), next(pages(path))
    with naming(path):
        contents.check_finite()
        if len(contents.shapes) > 1:
            raise ValueError(
                f"it has {len(contents.shapes)} pages or planes of shape {contents.shapes[0][1:]}, "
                "and read_image takes one image. The commands take stacks"
            )
        if (scale := contents.nominal) is None:
            raise ValueError(
                f"its {contents.dtype} values run from {contents.low:.4g} to {contents.high:.4g}, "
                "but read_image needs 8 or 16 bits, or floats with 0 for black and 1 for white. "
                "The commands take any range"
            )
    return picture.images(scale)[0].clamp_(0, 1)


def read_plane(path: str | os.PathLike[str]) -> Tensor:
    """Return a kernel or a mask as ``(H, W)``, over its type's white if it has one."""
    path = Path(path)
    contents, picture = survey(path), next(pages(path))
    with naming(path):
        contents.check_finite()
        if len(contents.shapes) > 1:
            raise ValueError(f"it has {len(contents.shapes)} planes, but must have one")
    return picture.images(Scale(0, picture.white or 1))[0].mean(0)


def is_jpeg(path: Path) -> bool:
    """Whether a file is a JPEG, which leaves ripples in any zeros."""
    with path.open("rb") as file:
        return file.read(2) == b"\xff\xd8"


def open_image(path: Path) -> ImageFile:
    """Open a file by its content. Any fault raises an error that names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no image file {path}.")
    with path.open("rb") as file:
        header = file.read(_HEADER)
    with naming(path):
        if foreign := _foreign(header, suffix_of(path)):
            raise ValueError(f"it is {FOREIGN[foreign]}. The formats read are {READ}")
        if header.startswith(b"\x93NUMPY"):
            return ArrayFile(path)
        if header.startswith(_TIFF_MAGIC):
            return open_tiff(path)
        if header.startswith((b"P2", b"P3", b"P5", b"P6")):
            return NetpbmFile(path)
        return NiftiFile(path) if suffix_of(path).startswith(".nii") else PhotoFile(path)


def pages(file: ImageFile | Path) -> Iterator[Picture]:
    """Decode a file page by page."""
    file = open_image(file) if isinstance(file, Path) else file
    decoded = file.pages()
    while True:
        with naming(file.path):
            picture = next(decoded, None)
        if picture is None:
            return
        yield picture


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UnidentifiedImageError as error:
        raise ValueError(
            f"Cannot read {path}: it is empty, damaged or not an image. "
            f"The formats read are {READ}."
        ) from error
    except MemoryError:
        raise
    except ModuleNotFoundError as error:  # Each format's library is installed by its own name.
        raise ImportError(f"{path} needs: pip install {error.name}", name=error.name) from error
    except Exception as error:  # Decoders report damage in many ways.
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _foreign(header: bytes, suffix: str) -> str | None:
    if suffix in RAW or (header.startswith(_TIFF_MAGIC) and header[8:11] == b"CR\x02"):
        return RAW[0]
    if header[128:132] == b"DICM" or suffix in (".dcm", ".dicom", ".ima"):
        return ".dcm"
    if header.startswith(b"MATLAB") or suffix == ".mat":
        return ".mat"
    return ".npz" if header.startswith(b"PK") and suffix in (".npz", ".npy") else None


def survey(file: ImageFile | Path) -> Contents:
    """Decode a whole file, so that any fault in it is found."""
    file = open_image(file) if isinstance(file, Path) else file
    parts = [part for picture in pages(file) for part in contents_of(picture, file.path)]
    if (contents := Contents.joined(parts)).low > contents.high:
        raise ValueError(f"Cannot read {file.path}: all its pixels are NaN, or marked as no data.")
    return contents
