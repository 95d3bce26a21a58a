"""The grey levels of a picture file as a viewer shows them, without any gamma correction.

Pillow reads most pictures, but it rounds or refuses some with more than 8 bits. So tifffile reads the TIFF pages that
it can decompress, and Mitsuba reads 16-bit colour PNG and the floating-point formats.
"""

from __future__ import annotations

import math
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.backend import worker_threads
from mi_speckle.errors import SpeckleError

SizeCheck = Callable[[tuple[int, ...]], None]

_FORMATS = ("PNG", "BMP", "GIF", "JPEG", "TGA", "PPM", "WEBP", "TIFF")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PHOTOMETRIC, _ORIENTATION = 262, 274  # numbers of TIFF tags
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)


@dataclass(frozen=True)
class Page:
    """One page or frame of a picture."""

    greys: Array  # rows x columns
    white: int | None  # the highest grey level; None for floating point


def read_pages(path: Path, check_size: SizeCheck) -> list[Page]:
    """All pages or frames of a picture. ``check_size`` is called with (pages, rows, columns) before decoding."""
    with path.open("rb") as file:
        start = file.read(2**16)
    if size := _floating_point_size(start):
        check_size((1, *size))
        with worker_threads():
            return [_page(path, np.array(mi.Bitmap(str(path))))]
    pages = list((_tiff_pages if start.startswith(_TIFF_STARTS) else _frames)(path, check_size))
    for number, page in enumerate(pages, 1):
        if page.greys.shape != pages[0].greys.shape:
            sizes = [" x ".join(map(str, part.greys.shape)) for part in (page, pages[0])]
            raise SpeckleError(f"Page {number} of {path} is {sizes[0]}, but page 1 is {sizes[1]}. Give all one size.")
    return pages


def _floating_point_size(start: bytes) -> tuple[int, int] | None:
    """The rows and columns of an OpenEXR, PFM or Radiance file, from its first bytes; None for other files.

    Mitsuba cannot read a header without the pixels.
    """
    if start.startswith(b"v/1\x01") and (found := re.search(rb"dataWindow\0box2i\0.{4}(.{16})", start, re.DOTALL)):
        left, top, right, bottom = struct.unpack("<4i", found[1])
        return bottom - top + 1, right - left + 1
    if found := re.match(rb"P[Ff]\s+(\d+)\s+(\d+)", start):
        return int(found[2]), int(found[1])
    if start.startswith(b"#?") and (found := re.search(rb"-Y (\d+) \+X (\d+)", start)):
        return int(found[1]), int(found[2])
    return None


def _frames(path: Path, check_size: SizeCheck) -> Iterator[Page]:
    """The frames of a picture that Pillow reads."""
    with _opened(path, check_size) as image:
        # Skip the previews in a camera's JPEG, and the still image that an animated PNG holds for simple viewers.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        numbers = range(1 if image.info.get("default_image") else 0, count)
        check_size((len(numbers), image.height, image.width))
        stored = image.tile[0][3] if image.tile else None
        is_rounded = stored in ("RGB;16B", "RGBA;16B", "LA;16B") or (image.mode == "RGB" and _ppm_top(image) > 255)
        if is_rounded and (image.format != "PNG" or count > 1):
            raise SpeckleError(f"{path} has 16 bits in each of its colours. Save it as a grey PNG or TIFF.")
        for number in numbers:
            image.seek(number)
            samples = np.array(mi.Bitmap(str(path))) if is_rounded else _samples(image)
            yield _page(path, samples, orientation=image.getexif().get(_ORIENTATION, 1))


def _opened(path: Path, check_size: SizeCheck) -> Any:
    """A Pillow image. A picture that is too large for Pillow is refused by ``check_size``."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is far lower
        try:
            return Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            check_size((1, *map(int, re.findall(r"\((\d+) pixels", str(error)))))
            raise ValueError(str(error)) from None


def _ppm_top(image: Any) -> int:
    """The highest level that a PPM file declares; 255 for other files."""
    return image.tile[0][3][-1] if image.format == "PPM" and image.tile[0][0] != "raw" else 255


def _samples(image: Any) -> Array:
    """The pixels of a Pillow image's current frame, with its palette and its transparent level applied."""
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
        values = values if image.format == "TIFF" else values.astype(np.uint16)
        return np.dstack([values, values != image.info["transparency"]]) if "transparency" in image.info else values
    values = np.asarray(image.convert("RGBA"))
    # A BMP of one bit has a palette, which may list white first.
    is_two_level = image.format == "BMP" and sorted(image.getpalette() or ()) == [0, 0, 0, 255, 255, 255]
    return values.astype(bool) if image.mode == "1" or is_two_level else values


def _tiff_pages(path: Path, check_size: SizeCheck) -> Iterator[Page]:
    """The pages of a TIFF file, without thumbnails. Pillow decodes the pages that tifffile cannot."""
    import tifffile  # slow to import

    with tifffile.TiffFile(path) as file, ExitStack() as files:
        every: list[Any] = [page.aspage() for page in file.pages]
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if not every or any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError(f"it is cut short after {len(every)} pages")
        pages = [page for page in every if not page.is_reduced] or every  # without thumbnails
        # ImageJ and microscopes may describe a whole stack by its first page.
        in_stacks = sum(stack.size // max(stack.keyframe.size, 1) for stack in file.series)
        count = in_stacks if in_stacks > len(every) else sum(page.imagedepth for page in pages)
        check_size((count, *max(((page.imagelength, page.imagewidth) for page in pages), key=math.prod)))
        if in_stacks > len(every):
            yield from (page for stack in file.series for page in _stored_pages(path, stack.keyframe, stack.asarray()))
            return
        image = None
        for page in pages:
            is_known = page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2)
            if is_known and page.photometric <= _PALETTE and page.bitspersample in (1, 8, 16, 32, 64, 128):
                yield from _stored_pages(path, page, page.asarray())
                continue
            _refuse_what_pillow_alters(path, page)
            image = image or files.enter_context(_opened(path, check_size))
            image.seek(page.index)
            yield _decoded_page(path, page, image)


def _stored_pages(path: Path, page: Any, values: Array) -> Iterator[Page]:
    """The pages that hold the decoded ``values`` of a TIFF file, interpreted by the tags of ``page``."""
    planes, _, rows, columns, interleaved = page.shaped
    values = np.moveaxis(values.reshape(-1, planes, page.imagedepth, rows, columns, interleaved), 1, -1)
    values = values.reshape(-1, rows, columns, planes * interleaved)
    if page.photometric == _PALETTE:
        colours = page.colormap.T
        # A TIFF palette has 16 bits. Programs write 8-bit colours into the high byte, the low byte or both.
        high, low = np.divmod(colours, 256)
        if not high.any() or ((low == 0) | (low == high)).all():
            colours = np.maximum(high, low).astype(np.uint8)
        values = np.concatenate([colours[values[..., 0].astype(int)], values[..., 1:].astype(colours.dtype)], axis=-1)
    # tifffile writes an array of booleans with the tag WhiteIsZero, although True means 1.
    elif _is_inverted(page) and not (values.dtype == bool and page.parent.is_shaped):
        values = _inverted(path, values)
    return (_page(path, samples, orientation=page.tags.valueof(_ORIENTATION, 1)) for samples in values)


def _refuse_what_pillow_alters(path: Path, page: Any) -> None:
    """Refuse a TIFF page whose values Pillow would change while decoding them."""
    kind = np.dtype(page.dtype or "V").name
    is_shallow = kind in ("bool", "uint8") and _PHOTOMETRIC in page.tags
    deep = ("uint16", "int16", "int32", "float32") if page.parent.byteorder == "<" else ("uint16",)
    if not (is_shallow or (page.samplesperpixel == 1 and page.photometric < _RGB and kind in deep)):
        raise SpeckleError(
            f"{path} has {page.samplesperpixel} x {page.bitspersample} bits a pixel ({kind}) and the compression "
            f"{getattr(page.compression, 'name', page.compression)}, which cannot be read together. Save it in grey, "
            "with Deflate (ZIP) or without compression."
        )


def _decoded_page(path: Path, page: Any, image: Any) -> Page:
    """A TIFF page that Pillow decodes. Pillow applies the orientation, and WhiteIsZero for up to 8 bits."""
    if page.bitspersample <= 8:
        return _page(path, _samples(image))
    values = _samples(image).astype(page.dtype)
    values = _inverted(path, values) if _is_inverted(page) else values
    return Page(values, 2**page.bitspersample - 1) if values.dtype.kind == "u" else _page(path, values)


def _is_inverted(page: Any) -> bool:
    return page.tags.valueof(_PHOTOMETRIC) == _WHITE_IS_ZERO


def _inverted(path: Path, values: Array) -> Array:
    if values.dtype.kind not in "bu":
        raise SpeckleError(
            f"{path} says that 0 is white (WhiteIsZero), but its {values.dtype} numbers have no level for black. Save "
            "it with 0 as black."
        )
    return ~values


def _page(path: Path, samples: Array, orientation: int = 1) -> Page:
    """An upright grey page from ``samples``: rows x columns x channels, which are grey or RGB, and perhaps alpha."""
    samples = np.atleast_3d(samples)
    has_alpha = samples.shape[-1] in (2, 4)
    colours, greys = samples[..., : -1 if has_alpha else None], samples[..., 0]
    if not np.array_equal(colours, np.broadcast_to(greys[..., None], colours.shape), equal_nan=True):
        raise SpeckleError(f"{path} has colours, but a wavefront has one value a pixel. Save it in grey.")
    if has_alpha and (samples[..., -1] != samples[0, 0, -1]).any():
        raise SpeckleError(f"{path} has transparency, but a wavefront has one value a pixel. Save it in grey, opaque.")
    if orientation in (5, 6, 7, 8):  # these values of the TIFF and Exif tag exchange rows and columns
        greys = greys.T
    greys = greys[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    kind = greys.dtype.kind
    return Page(greys.copy(), 1 if kind == "b" else int(np.iinfo(greys.dtype).max) if kind in "iu" else None)
