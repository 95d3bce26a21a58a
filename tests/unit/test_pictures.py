"""A picture gives the greys that a viewer shows, or is refused by name."""

import struct
import zlib

import mitsuba as mi
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from mi_speckle import SpeckleError, memory
from mi_speckle.backend import worker_threads
from mi_speckle.inputs.images import read_images
from mi_speckle.inputs.properties import Reader

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(0, 256, (5, 6, 8), np.uint8)
LEVELS, BITS = STACK[0], STACK[0] > 100
DEEP = RANDOM.integers(0, 2**16, (6, 8), np.uint16)
REAL = RANDOM.normal(size=(6, 8))
SHUFFLED = RANDOM.permutation(256).astype(np.uint8)
LZW = {"compression": "tiff_lzw"}


def read(path, is_phase=False):
    props = mi.Properties("wavefront")
    props["filename"] = str(path)
    return read_images(Reader(props), "amplitude", "filename", is_phase)


def tiff(values, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


def bitmap(values):
    return worker_threads()(lambda path: mi.Bitmap(np.ascontiguousarray(values)).write(str(path)))


def saved(*frames, **options):
    first, *rest = (frame if isinstance(frame, Image.Image) else Image.fromarray(frame) for frame in frames)
    return lambda path: first.save(path, **options | ({"save_all": True, "append_images": rest} if rest else {}))


def appended(*pages):
    return lambda path: [tifffile.imwrite(path, values, append=True, **options) for values, options in pages]


def with_palette(levels, greys=SHUFFLED):
    image = Image.fromarray(np.argsort(greys).astype(np.uint8)[levels])
    image.putpalette(np.repeat(greys, 3).tolist())
    return image


def white_first(path):
    Image.fromarray(~BITS).save(path)
    data = path.read_bytes()
    path.write_bytes(data[:54] + data[58:62] + data[54:58] + data[62:])


def indexed(scale):
    colours = np.tile(SHUFFLED.astype(np.uint16) * scale, (3, 1))
    return tiff(np.argsort(SHUFFLED).astype(np.uint8)[LEVELS], photometric="palette", colormap=colours)


def thrice(values):
    return np.dstack([values] * 3)


FORMATS = ("png", "bmp", "tif", "gif", "tga")
PICTURES = {
    **{f"grey.{suffix}": (saved(LEVELS), LEVELS / 255) for suffix in (*FORMATS, "pgm")},
    **{f"palette.{suffix}": (saved(with_palette(LEVELS)), LEVELS / 255) for suffix in FORMATS},
    **{f"three greys.{suffix}": (saved(thrice(LEVELS)), LEVELS / 255) for suffix in (*FORMATS, "ppm")},
    **{f"one bit.{suffix}": (saved(BITS), BITS) for suffix in ("png", "bmp", "tif", "pbm")},
    **{f"16 bits.{suffix}": (saved(DEEP), DEEP / 65535) for suffix in ("png", "tif")},
    **{f"frames.{suffix}": (saved(*STACK), STACK / 255) for suffix in ("png", "gif", "tif")},
    **{f"palette times {scale}.tif": (indexed(scale), LEVELS / 255) for scale in (1, 256, 257)},
    **{f"real.{suffix}": (bitmap(REAL.astype("f4")), REAL.astype("f4")) for suffix in ("exr", "pfm")},
    "16 bits.pgm": (lambda path: path.write_bytes(b"P5 8 6 65535\n" + DEEP.astype(">u2").tobytes()), DEEP / 65535),
    "real.hdr": (bitmap(thrice(1 + BITS.astype("f4"))), 1 + BITS),
    "frames after a still.png": (saved(*STACK, default_image=True), STACK[1:] / 255),
    "white first.bmp": (white_first, BITS),
    "opaque.png": (saved(np.dstack([LEVELS, 0 * LEVELS + 255])), LEVELS / 255),
    "three deep greys.png": (bitmap(thrice(DEEP)), DEEP / 65535),
    "three deep greys.tif": (tiff(thrice(DEEP), photometric="rgb"), DEEP / 65535),
    "three planes.tif": (tiff(np.stack([DEEP] * 3), photometric="rgb", planarconfig="separate"), DEEP / 65535),
    "a TIFF by another name.png": (tiff(LEVELS), LEVELS / 255),
    "page by page.tif": (appended(*((page, {}) for page in STACK)), STACK / 255),
    "pages of two depths.tif": (appended((LEVELS, {}), (DEEP, {})), [LEVELS / 255, DEEP / 65535]),
    "pages of two palettes.tif": (saved(with_palette(STACK[0]), with_palette(STACK[1], ~SHUFFLED)), STACK[:2] / 255),
    "thumbnail.tif": (appended((LEVELS[::2, ::2], {"subfiletype": 1}), (LEVELS, {})), LEVELS / 255),
    "one header for all.tif": (tiff(STACK, imagej=True, truncate=True), STACK / 255),
    "microscope.ome.tif": (tiff(STACK), STACK / 255),
    "white is zero.tif": (tiff(~LEVELS, photometric="miniswhite"), LEVELS / 255),
    "white is zero, 16 bits.tif": (tiff(~DEEP, photometric="miniswhite"), DEEP / 65535),
    "white is zero, one bit.tif": (tiff(~BITS, photometric="miniswhite", metadata=None), BITS),
    "booleans.tif": (tiff(BITS), BITS),
    "double.tif": (tiff(REAL), REAL),
    "complex.tif": (tiff(REAL * (1 + 2j)), REAL * (1 + 2j)),
    "signed.tif": (tiff(DEEP.view(np.int16), byteorder=">"), DEEP.view(np.int16) / 32767),
    "fax.tif": (saved(BITS, compression="group4"), BITS),
    "lzw.tif": (saved(*STACK, **LZW), STACK / 255),
    "lzw, palette.tif": (saved(with_palette(LEVELS), **LZW), LEVELS / 255),
    "lzw, 16 bits.tif": (saved(DEEP, **LZW), DEEP / 65535),
    "lzw, real.tif": (saved(REAL.astype("f4"), **LZW), REAL.astype("f4")),
    "lzw, white is zero.tif": (saved(LEVELS, tiffinfo={262: 0}, **LZW), LEVELS / 255),  # Pillow stores it inverted
    "lzw, white is zero, 16 bits.tif": (saved(~DEEP, tiffinfo={262: 0}, **LZW), DEEP / 65535),
    "sparse.mat": (lambda path: scipy.io.savemat(path, {"mask": scipy.sparse.csc_array(BITS * 0.5)}), BITS * 0.5),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_gives_the_greys_that_it_shows(name, tmp_path):
    write, expected = PICTURES[name]
    write(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name), np.reshape(expected, (-1, 6, 8)).astype(complex), rtol=1e-12)


@pytest.mark.parametrize("name", [name for name in PICTURES if PICTURES[name][1] is BITS])
def test_one_bit_is_a_phase_of_0_or_pi(name, tmp_path):
    PICTURES[name][0](tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name, is_phase=True)[0], np.pi * BITS)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("suffix", "options"), [("png", {}), ("tif", {}), ("tif", LZW)])
def test_a_picture_is_turned_upright(suffix, options, orientation, tmp_path):
    image = Image.fromarray(LEVELS)
    image.getexif()[274] = orientation
    image.save(path := tmp_path / f"turned.{suffix}", exif=image.getexif(), **options)
    np.testing.assert_allclose(read(path)[0] * 255, ImageOps.exif_transpose(image))


@settings(max_examples=15)
@given(st.lists(st.sampled_from([None, "zlib"]), min_size=1, max_size=5), st.integers(1, 6), st.integers(1, 8))
def test_pages_keep_their_order_however_each_is_stored(tmp_path_factory, compressions, rows, columns):
    path, pages = tmp_path_factory.mktemp("pages") / "pages.tif", STACK[: len(compressions), :rows, :columns]
    appended(
        *((page, {"compression": kind, "metadata": None}) for page, kind in zip(pages, compressions, strict=True))
    )(path)
    np.testing.assert_allclose(read(path) * 255, pages)


def cut(write, share):
    return lambda path: (write(path), path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)]))


def written(data):
    return lambda path: path.write_bytes(data)


def png_header(side):
    chunks = [b"IHDR" + struct.pack(">2I5B", side, side, 8, 0, 0, 0, 0), b"IDAT"]
    return written(
        b"\x89PNG\r\n\x1a\n"
        + b"".join(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    )


def npy_header(*shape):
    def write(path):
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})

    return write


def retagged(write, **tags):
    def rewrite(path):
        write(path)
        with tifffile.TiffFile(path, mode="r+b") as file:
            for name, value in tags.items():
                file.pages[0].tags[name].overwrite(value)

    return rewrite


LIMIT = "pixels, and 65,536 is the limit"
REFUSALS = {
    "colour.png": (saved(np.dstack(STACK[:3])), "has colours"),
    "colour.gif": (saved(np.dstack(STACK[:3])), "has colours"),
    "alpha.png": (saved(np.dstack(STACK[:2])), "has transparency"),
    "clear level.png": (saved(LEVELS, transparency=int(LEVELS[0, 0])), "has transparency"),
    "clear deep level.png": (saved(DEEP, transparency=int(DEEP[0, 0])), "has transparency"),
    "unequal.tif": (appended((LEVELS, {}), (LEVELS[:3], {})), "Page 2 of .* is 3 x 8, but page 1 is 6 x 8"),
    "two types.tif": (appended((LEVELS, {}), (REAL, {})), "Give all one type"),
    "no black.tif": (tiff(REAL, photometric="miniswhite"), "WhiteIsZero"),
    "deep colours.ppm": (written(b"P6 1 1 65535\n" + bytes(6)), "16 bits in each of its colours"),
    "unknown compression.tif": (retagged(tiff(REAL), Compression=32766), "1 x 64 bits .* NEXT"),
    "lost pages.tif": (cut(saved(*STACK), 0.59), "cut short after 3 pages"),
    "lost rows.png": (cut(saved(LEVELS), 0.6), "Cannot read .* truncated"),
    "lost rows.tif": (cut(tiff(DEEP, compression="zlib"), 0.9), "Cannot read"),
    "text.png": (written(b"no picture"), "Cannot read"),
    "two.mat": (lambda path: scipy.io.savemat(path, {"a": REAL, "b": REAL}), r"2 variables \(a, b\)"),
    # These hold no pixels, so only their headers can tell.
    "large.png": (png_header(10_000), f"10,000 x 10,000 {LIMIT}"),
    "huge.png": (png_header(20_000), f"400,000,000 {LIMIT}"),
    "huge.tif": (retagged(tiff(LEVELS), ImageWidth=50_000, ImageLength=60_000), f"60,000 x 50,000 {LIMIT}"),
    "huge.pfm": (written(b"Pf\n50000 60000\n-1\n"), f"60,000 x 50,000 {LIMIT}"),
    "huge.npy": (npy_header(50_000, 60_000), f"50,000 x 60,000 {LIMIT}"),
    "many.npy": (npy_header(10**9, 256, 256), "1,000,000,000 images .* GiB are at hand"),
    "large.exr": (cut(bitmap(np.zeros((300, 400), "f4")), 0.5), f"300 x 400 {LIMIT}"),
    "large.mat": (cut(lambda path: scipy.io.savemat(path, {"a": np.zeros((300, 400, 2), "u1")}), 0.1), LIMIT),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_what_cannot_be_obeyed_is_refused_by_name(name, tmp_path):
    write, cause = REFUSALS[name]
    write(tmp_path / name)
    with pytest.raises(SpeckleError, match=cause) as refusal:
        read(tmp_path / name)
    assert name in str(refusal.value)


@pytest.mark.parametrize("name", ["frames.gif", "page by page.tif", "one header for all.tif"])
def test_too_many_pages_are_refused(name, tmp_path, monkeypatch):
    PICTURES[name][0](tmp_path / name)
    monkeypatch.setattr(memory, "memory_at_hand", lambda: 10_000)
    with pytest.raises(SpeckleError, match="5 images of 48 pixels"):
        read(tmp_path / name)
