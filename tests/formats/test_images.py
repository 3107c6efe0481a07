"""Every format gives the right values, and every bad file is named."""

import ast
import struct
import threading
import time
import zlib

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import prepare_source
from bbdm_jax.errors import UserError
from bbdm_jax.formats import scan
from bbdm_jax.formats.format import Reading
from bbdm_jax.system.threads import read_ahead

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (20, 28), dtype=np.uint8)
RGB = RNG.integers(0, 256, (20, 28, 3), dtype=np.uint8)


def read_image(path, reading=None):
    """Every file that is read here must also be as its header says."""
    pixels, header = scan.read_image(path, reading), scan.Scan(str(path), reading).header
    assert (header.shape[1:], header.dtype) == (pixels.shape, pixels.dtype)
    return pixels


def png(height, width, depth, colour_type, rows):
    """A PNG made without any image library."""

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    body = zlib.compress(b"".join(b"\0" + row for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", body) + chunk(b"IEND", b"")


def png16(pixels):
    rows = [row.astype(">u2").tobytes() for row in pixels]
    return png(*pixels.shape[:2], 16, 2 if pixels.ndim == 3 else 0, rows)


def save_npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def test_pngsuite_agrees_with_pillow(shared):
    files = sorted((shared / "data/formats/pngsuite").glob("*.png"))
    assert len(files) > 40
    for file in files:
        pixels, image = read_image(file), Image.open(file)
        depth = file.read_bytes()[24]
        assert pixels.dtype == (np.uint16 if depth == 16 else np.uint8), file.name
        key = image.info.get("transparency")
        if image.mode == "I;16":
            expected = np.asarray(image)
            np.testing.assert_array_equal(pixels[..., 0], np.where(expected == key, 65535, expected))
            continue
        if depth == 16 and key is not None:  # Pillow holds 8 bits of the colours but 16 of the key.
            image.info["transparency"] = tuple(value >> 8 for value in key)
        expected = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        error = np.abs(pixels / (257 if depth == 16 else 1) - np.asarray(expected)[..., :3]).max()
        assert error <= (2 if depth == 16 else 1 if image.has_transparency_data else 0), file.name


def test_the_exif_examples_come_out_upright(shared):
    first, *rest = (read_image(shared / f"data/formats/exif/Landscape_{k}.jpg") for k in range(1, 9))
    for pixels in rest:
        assert pixels.shape == first.shape
        assert np.abs(pixels[::8, ::8].astype(int) - first[::8, ::8]).mean() < 5  # Each shows its own digit.


@pytest.mark.parametrize("format", ["PNG", "TIFF", "WEBP"])
def test_every_orientation_is_undone(tmp_path, format):
    turn = Image.Transpose
    stored = [turn.FLIP_LEFT_RIGHT, turn.ROTATE_180, turn.FLIP_TOP_BOTTOM, turn.TRANSPOSE]
    for orientation, method in enumerate([*stored, turn.ROTATE_90, turn.TRANSVERSE, turn.ROTATE_270], 2):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(RGB).transpose(method).save(tmp_path / "x", format, exif=exif, lossless=True)
        np.testing.assert_array_equal(read_image(tmp_path / "x"), RGB)


def pillow(mode, format, **options):
    return lambda path, pixels: Image.fromarray(pixels).convert(mode).save(path, format, **options)


COLOUR_FORMS = {
    "png": pillow("RGB", "PNG"),
    "opaque png": pillow("RGBA", "PNG"),
    "16-bit png": lambda path, x: path.write_bytes(png16(x * np.uint16(257))),
    "bmp": pillow("RGB", "BMP"),
    "webp": pillow("RGB", "WEBP", lossless=True),
    "lzw tiff": pillow("RGB", "TIFF", compression="tiff_lzw"),
    "opaque tiff": pillow("RGBA", "TIFF"),
    "cmyk tiff": pillow("CMYK", "TIFF"),
    "planar tiff": lambda path, x: tifffile.imwrite(
        path, np.moveaxis(np.atleast_3d(x) * np.ones(3, np.uint8), -1, 0), photometric="rgb", planarconfig=2
    ),
    "big-endian 16-bit tiff": lambda path, x: tifffile.imwrite(path, x * np.uint16(257), byteorder=">"),
    "float npy": lambda path, x: save_npy(path, x / 255),
    "float npy to 255": lambda path, x: save_npy(path, x.astype(np.float32)),
    "int64 npy": lambda path, x: save_npy(path, x.astype(np.int64)),
    "widened npy": lambda path, x: save_npy(path, x.astype(">u2")),
    "channels-first npy": lambda path, x: save_npy(path, np.moveaxis(np.atleast_3d(x), -1, 0)),
}
GREY_FORMS = {
    "grey png": pillow("L", "PNG"),
    "grey and alpha": pillow("LA", "PNG"),
    "palette png": pillow("P", "PNG"),
    "palette tiff": pillow("P", "TIFF"),
    "palette bmp": pillow("P", "BMP"),
    "gif": pillow("P", "GIF"),
    "inverted tiff": lambda path, x: tifffile.imwrite(path, 255 - x, photometric="miniswhite"),
    "float tiff": lambda path, x: tifffile.imwrite(path, x / np.float32(255), compression="zlib"),
}


@pytest.mark.parametrize("form", [*COLOUR_FORMS, *GREY_FORMS])
def test_one_picture_in_every_lossless_form_is_one_model_input(tmp_path, form):
    spec, path = DataSettings(size="12x16", fit="resize"), tmp_path / "misnamed.jpg"
    for picture in [GREY, RGB] if form in COLOUR_FORMS else [GREY]:
        (COLOUR_FORMS | GREY_FORMS)[form](path, picture)
        for domain in (Domain.eight_bit(1), Domain.eight_bit(3)):
            expected = prepare_source(picture, "x", spec, domain)
            np.testing.assert_allclose(
                prepare_source(read_image(path), "x", spec, domain), expected, atol=1e-6
            )


def test_sixteen_bit_colour_keeps_its_low_bits(tmp_path):
    pixels = RNG.integers(0, 2**16, (5, 7, 3), dtype=np.uint16)
    (tmp_path / "x.png").write_bytes(png16(pixels))
    np.testing.assert_array_equal(read_image(tmp_path / "x.png"), pixels)


@pytest.mark.parametrize("format", ["PNG", "TIFF", "BMP"])
def test_one_bit_images_are_black_and_white(tmp_path, format):
    Image.fromarray(GREY > 127).save(tmp_path / "x", format)
    np.testing.assert_array_equal(read_image(tmp_path / "x")[..., 0], 255 * (GREY > 127))


def test_transparency_is_laid_over_white(tmp_path):
    (tmp_path / "x").write_bytes(png(1, 3, 8, 6, [bytes([10, 20, 30, 0, 10, 20, 30, 255, 0, 0, 0, 51])]))
    assert read_image(tmp_path / "x").tolist() == [[[255] * 3, [10, 20, 30], [204] * 3]]


@pytest.mark.parametrize("mode, format", [("CMYK", "JPEG"), ("YCbCr", "TIFF")])
def test_other_colour_spaces_become_rgb(tmp_path, mode, format):
    Image.new("RGB", (16, 16), (200, 40, 90)).convert(mode).save(tmp_path / "x", format)
    np.testing.assert_allclose(read_image(tmp_path / "x")[8, 8], (200, 40, 90), atol=3)


def test_many_channel_tiffs_however_they_were_saved(tmp_path):
    bands = RNG.normal(size=(20, 28, 6)).astype(np.float32)
    planes = np.moveaxis(bands, -1, 0)
    tifffile.imwrite(tmp_path / "0", bands)
    tifffile.imwrite(tmp_path / "1", planes)
    tifffile.imwrite(tmp_path / "2", planes, planarconfig="separate", photometric="minisblack")
    tifffile.imwrite(tmp_path / "3", planes, imagej=True)
    tifffile.imwrite(tmp_path / "4", planes, ome=True, metadata={"axes": "CYX"}, tile=(16, 16))
    for plane in planes:
        tifffile.imwrite(tmp_path / "5", plane, append=True)
    for k in range(6):
        told = Reading(axes="CYX" if k in (1, 5) else "")  # Unmarked pages are otherwise slices.
        for reading in (Reading(version=1), told):
            np.testing.assert_array_equal(read_image(tmp_path / str(k), reading), bands)


@pytest.mark.parametrize("format", ["PNG", "JPEG", "BMP", "WEBP", "TIFF", "npy"])
@pytest.mark.parametrize("kept", [0, 0.05, 0.7])
def test_a_truncated_file_is_named(tmp_path, format, kept):
    path = tmp_path / "cut.img"
    (save_npy if format == "npy" else pillow("RGB", format))(path, RGB)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(UserError, match=r"cut\.img.*damaged"):
        read_image(path)


@pytest.mark.parametrize(
    "array, message",
    [
        (np.array([[1, np.nan], [np.inf, 0]]), "1 NaN or infinite"),
        (np.array([[{}]], object), "not an image"),
        (np.zeros((2, 2), complex), "not an image"),
        (np.zeros((2, 8, 8, 3)), "one image a file"),
        (np.zeros((0, 4)), "not an image"),
    ],
)
def test_an_array_that_is_no_image_is_named(tmp_path, array, message):
    np.save(tmp_path / "odd.npy", array)
    with pytest.raises(UserError, match=rf"odd\.npy.*{message}"):
        read_image(tmp_path / "odd.npy")


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png(100_000, 100_000, 8, 0, []))
    with open(tmp_path / "b.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (100_000, 100_000)}
        np.lib.format.write_array_header_1_0(file, header)
    Image.fromarray(RGB).save(tmp_path / "c.bmp")
    content = (tmp_path / "c.bmp").read_bytes()
    (tmp_path / "c.bmp").write_bytes(content[:18] + struct.pack("<ii", 100_000, 100_000) + content[26:])
    tifffile.imwrite(tmp_path / "d.tif", GREY, metadata=None)
    with tifffile.TiffFile(tmp_path / "d.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(100_000)
    for name in ("a.png", "b.npy", "c.bmp", "d.tif"):
        with pytest.raises(UserError, match=f"{name} declares 100000x100000.*limit"):
            read_image(tmp_path / name)


def test_npy_headers_are_parsed_one_at_a_time(tmp_path, monkeypatch):
    """Python's parser fails now and then on several threads, and a healthy file would count as damaged."""

    def literal_eval(text, parse=ast.literal_eval):
        assert parsing.acquire(blocking=False)
        time.sleep(0.01)
        parsing.release()
        return parse(text)

    np.save(tmp_path / "a.npy", np.asfortranarray(RGB))
    nibabel.save(nibabel.Nifti1Image(RGB, np.eye(4)), tmp_path / "a.nii")
    scans, parsing = [scan.Scan(f"{tmp_path}/a.{ending}") for ending in ("npy", "nii")], threading.Lock()
    monkeypatch.setattr(ast, "literal_eval", literal_eval)
    for pixels in read_ahead(lambda one: one.read(slice(1))[0], scans * 4):
        np.testing.assert_array_equal(pixels, RGB[..., : pixels.shape[-1]])
