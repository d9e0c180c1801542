"""MNIST, and other data sets in its idx format."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from maid_torch.imaging.files.download import downloaded
from maid_torch.runtime.files import cache_folder, write_atomically

Labelled = tuple[Tensor, Tensor]

MNIST_URL = "https://ossci-datasets.s3.amazonaws.com/mnist"
MNIST_MD5 = {
    "train-images-idx3-ubyte": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
    "train-labels-idx1-ubyte": "d53e105ee54ea40749a09fcbcd1e9432",
    "t10k-images-idx3-ubyte": "9fb629c4189551a2d022fa330f9573f3",
    "t10k-labels-idx1-ubyte": "ec29112dd5afa0611ce80d1b7f02629c",
}
_MAX_DOWNLOAD = 2**25  # bytes; no file of the set is half as large

_FIRST_LABELS = {(5, 0, 4, 1, 9, 2, 1, 3): "MNIST", (9, 0, 0, 3, 0, 2, 7, 2): "Fashion-MNIST"}


def load_mnist(folder: str | None = None, download: bool = False) -> tuple[str, Labelled, Labelled]:
    """Return the data set's name, then its training and its test images with their labels.

    Images are floats in [0, 1] of shape ``(N, 1, H, W)``.

    Args:
        folder: Holds the four idx files, gzipped or not. By default the download cache.
        download: Fetch MNIST, unless the files are there.

    Example:
        >>> for part in ("train", "t10k"):  # Two files of one blank image, and two of its label.
        ...     image = bytes.fromhex("00000803 00000001 0000001c 0000001c") + bytes(28 * 28)
        ...     _ = Path(f"{part}-images-idx3-ubyte").write_bytes(image)
        ...     label = bytes.fromhex("00000801 00000001 07")
        ...     _ = Path(f"{part}-labels-idx1-ubyte").write_bytes(label)
        >>> name, (images, labels), test = load_mnist(".")
        >>> images.shape, labels
        (torch.Size([1, 1, 28, 28]), tensor([7]))
    """
    root = Path(folder).expanduser() if folder else cache_folder()
    if download and not _complete(root):
        _download(root)
    training, test = _labelled(root, "train"), _labelled(root, "t10k")
    return _FIRST_LABELS.get(tuple(training[1][:8].tolist()), str(root)), training, test


def _complete(root: Path) -> bool:
    try:
        _labelled(root, "train"), _labelled(root, "t10k")
    except (FileNotFoundError, ValueError):
        return False
    return True


def _download(root: Path) -> None:
    """Fetch each file whole or not at all, into the layout that torchvision has."""
    (target := root / "MNIST" / "raw").mkdir(parents=True, exist_ok=True)
    by_hand = f"put MNIST's four idx files into {root}"
    for name, digest in MNIST_MD5.items():
        content = downloaded(MNIST_URL, f"{name}.gz", ("md5", digest), _MAX_DOWNLOAD, by_hand)
        write_atomically(target / name, gzip.decompress(content))


def _labelled(root: Path, part: str) -> Labelled:
    images = _read(root, f"{part}-images-idx3-ubyte", 3)
    labels = _read(root, f"{part}-labels-idx1-ubyte", 1)
    if not 0 < len(images) == len(labels) or labels.max() > 9:
        raise ValueError(f"The {part} files in {root} need one label from 0 to 9 for each image.")
    return images[:, None] / 255, labels.long()


def _find(root: Path, name: str) -> Path | None:
    names = [stem + end for stem in (name, name.replace("-idx", ".idx")) for end in ("", ".gz")]
    paths = (folder / name for folder in (root, root / "MNIST" / "raw") for name in names)
    return next((path for path in paths if path.is_file()), None)


def _read(root: Path, name: str, axes: int) -> Tensor:
    if (path := _find(root, name)) is None:
        raise FileNotFoundError(
            f"{root} has no {name} or {name}.gz. Add --download for MNIST, or give the folder of "
            "its idx files as --data."
        )
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        magic, *shape = struct.unpack_from(f">{axes + 1}I", content)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise ValueError(f"{path} is truncated or damaged.") from error
    values = np.frombuffer(content, np.uint8, offset=4 * (axes + 1))
    if magic != 0x800 + axes or len(values) != math.prod(shape):
        raise ValueError(f"{path} is truncated, or is not an idx file of bytes with {axes} axes.")
    return torch.from_numpy(values.reshape(shape).copy())
