"""PGM and PPM. Pillow would rescale their values, and cut 16-bit colour to 8 bits."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from maid_torch.imaging.files.picture import ImageFile, Picture, check_size, write_plain_tiff

_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")


class NetpbmFile(ImageFile):
    """One picture, as text or binary. It is written as binary, with the same largest value."""

    holds_floats = False

    def pages(self) -> Iterator[Picture]:
        content = self.path.read_bytes()
        if not (header := _HEADER.match(content)) or not 0 < int(header[4]) < 2**16:
            raise ValueError("its PGM or PPM header is damaged")
        kind, width, height, top = map(int, header.groups())
        check_size(height, width)
        dtype, body = np.dtype(">u2" if top > 255 else "u1"), content[header.end() :]
        count = height * width * (1 if kind in (2, 5) else 3)
        if kind < 5:
            values = np.array(list(map(int, re.sub(rb"#.*", b"", body).split())), dtype)
        else:
            values = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
        if len(values) < count:
            raise ValueError("it is truncated")
        if _HEADER.match(body, count * dtype.itemsize):
            raise ValueError("it holds several images. Save them as a TIFF stack")
        samples = values[:count].astype(dtype.newbyteorder("=")).reshape(height, width, -1)
        yield Picture.ordinary(samples, top)

    def formats(self) -> list[str]:
        return ["PPM"]

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        (picture,) = pages
        height, width, _ = picture.samples.shape
        header = f"P{6 if picture.rgb else 5}\n{width} {height}\n{picture.top}\n".encode()
        dtype = picture.samples.dtype.newbyteorder(">")
        target.write_bytes(header + picture.samples.astype(dtype).tobytes())

    def write_floats(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        write_plain_tiff(target, *pages)
