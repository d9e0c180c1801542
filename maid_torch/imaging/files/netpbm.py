"""PGM and PPM. Pillow would rescale their values, and cut 16-bit colour to 8 bits."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from maid_torch.imaging.files.picture import ImageFile, Picture, check_size, write_plain_tiff


class NetpbmFile(ImageFile):
    """One picture, as text or binary. It is written as binary, with the same largest value."""

    holds_floats = False

    def pages(self) -> Iterator[Picture]:
        from netpbmfile import NetpbmFile as Reader  # A stock PyTorch image lacks it.

        with Reader(self.path) as file:
            check_size(file.height, file.width)
            if file.frames > 1:
                raise ValueError("it holds several images. Save them as a TIFF stack")
            samples = file.asarray().reshape(file.height, file.width, -1)
        yield Picture.ordinary(samples.astype(samples.dtype.newbyteorder("=")), int(file.maxval))

    def formats(self) -> list[str]:
        return ["PPM"]

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        from netpbmfile import imwrite

        (picture,) = pages
        samples = picture.samples if picture.rgb else picture.samples[..., 0]
        imwrite(target, samples, magicnumber="P6" if picture.rgb else "P5", maxval=picture.top)

    def write_floats(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        write_plain_tiff(target, *pages)
