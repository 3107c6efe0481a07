"""What holds for every format. One that can write is tested on its own files; others need a maker here."""

import time
from pathlib import Path

import instruments
import nibabel
import numpy as np
import pytest
import scans
import tifffile
from PIL import Image
from stand_in import upscaled_copy

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.scan import Scan, encode

RNG = np.random.default_rng(0)
AFFINE = np.array([[0, 2, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
FILES = {name: format for name, format in known.FORMATS.items() if name != "zarr"}
EVERY = pytest.mark.parametrize("format", FILES.values(), ids=list(FILES))


def make(format, path):
    """A small file, from the format's usual library if we cannot start one."""
    if format.name == "nifti":
        image = nibabel.Nifti1Image(RNG.integers(999, size=(11, 13, 4, 2), dtype=np.int16), AFFINE)
        image.header.set_slope_inter(0.5, -3)
        path.write_bytes(image.to_bytes())
    elif format.name == "dicom":
        next(scans.dicom(path.parent / "series", scans.smooth((1, 11, 13))).iterdir()).rename(path)
    elif format.name in instruments.WRITERS:
        instruments.WRITERS[format.name](path, RNG.integers(999, size=(4, 11, 13), dtype=np.uint16))
    elif not format.alone:
        scans.itk(path.parent / f"made{format.endings[0]}", scans.smooth((4, 11, 13))).rename(path)
    elif format.write:
        path.write_bytes(encode(RNG.integers(256, size=(1, 11, 13, 3), dtype=np.uint8), format))
    else:
        Image.fromarray(RNG.integers(256, size=(11, 13, 3), dtype=np.uint8)).save(path, format.name)
    return str(path)


@EVERY
def test_it_is_known_by_its_name_and_by_its_content_alone(format, tmp_path):
    path = make(format, tmp_path / "scan")
    assert [one for one in known.FORMATS.values() if one.recognises(Path(path).read_bytes())] == [format]
    assert Scan(path).format is format and format.title in known.TITLES
    for ending in format.endings:
        assert (known.by_name(f"a.1{ending.upper()}"), known.stem(f"a.1{ending}")) == (format, "a.1")


def assert_regions_are_parts(scan):
    whole = scan.read()
    assert (whole.shape, whole.dtype) == (scan.header.shape, scan.header.dtype)
    region = {"z": slice(len(whole) // 2, len(whole) // 2 + 2), "y": slice(2, -2), "x": slice(5, None)}
    for axes in (*region, "zyx"):
        cut = {axis: part if axis in axes else slice(None) for axis, part in region.items()}
        np.testing.assert_array_equal(scan.read(**cut), whole[tuple(cut.values())])


@EVERY
def test_a_scan_is_as_its_header_says_and_a_region_is_part_of_the_whole(format, tmp_path):
    scan = Scan(make(format, tmp_path / "scan"))
    assert scan.header.shape[1:3] == (11, 13)
    assert_regions_are_parts(scan)


@EVERY
def test_its_upscaled_output_has_the_finer_shape_and_spacing(format, tmp_path):
    before = Scan(make(format, tmp_path / f"scan{format.endings[0]}")).header
    factors = (2 if before.is_stack else 1, 3, 2)
    (output,) = upscaled_copy(next(tmp_path.glob("scan*")), tmp_path / "out", factors).glob("scan*")
    after = Scan(str(output)).header
    assert after.shape == (*np.multiply(before.shape[:3], factors), before.shape[3])
    if before.geometry:
        np.testing.assert_allclose(
            np.multiply(after.geometry.spacing, factors), before.geometry.spacing, 1e-5
        )


@pytest.mark.parametrize("axes", ["YX", "CYX", "TZCYX"])
@pytest.mark.parametrize(
    "layout", [{}, {"tile": (16, 32), "compression": "zlib"}, {"rowsperstrip": 7, "compression": "lzw"}, None]
)
def test_regions_of_tiles_strips_and_chunks_need_no_unpacking(tmp_path, monkeypatch, axes, layout):
    monkeypatch.setattr("bbdm_jax.formats.scan._MAX_UNPACKED", 0)
    monkeypatch.setenv("BBDM_CACHE", str(tmp_path / "cache"))
    values = scans.smooth((2, 3, 2, 45, 70)[-len(axes) :])
    if layout is None:
        path = scans.ome_zarr(tmp_path / "a.zarr", values, axes.lower())
    else:
        path = scans.ome_tiff(tmp_path / "a.tif", values, axes, **layout)
    assert_regions_are_parts(scan := Scan(str(path)))
    np.testing.assert_array_equal(np.moveaxis(scan.read(), -1, 1).reshape(values.shape), values)
    assert not (tmp_path / "cache").exists()


def test_the_cache_of_unpacked_scans_drops_what_has_gone_longest_unread(tmp_path, monkeypatch):
    monkeypatch.setenv("BBDM_CACHE", str(tmp_path))
    monkeypatch.setenv("BBDM_VOLUME_CACHE_GB", "5.5e-6")
    volumes = [scans.smooth((10 + k, 10, 10)) for k in range(3)]
    files = [Scan(str(scans.nifti(tmp_path / f"{k}.nii.gz", one))) for k, one in enumerate(volumes)]
    for k in (0, 1, 0, 2):
        np.testing.assert_array_equal(files[k].read(slice(3, 4))[0, ..., 0], volumes[k][3].T)
        time.sleep(0.02)
    assert sorted(file.stat().st_size for file in (tmp_path / "volumes").iterdir()) == [2000, 2400]


def test_a_file_that_claims_an_absurd_size_is_refused_by_its_header(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    text = "NDims = 3\nDimSize = 9000 9000 9000\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_text(text)
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((16, 16), np.uint8), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(2_000_000_000)
    for path in tmp_path.iterdir():
        with pytest.raises(UserError, match=rf"{path.name} declares .* The limit"):
            Scan(str(path)).read(slice(1), slice(1), slice(1))


@pytest.mark.parametrize(
    ("stored", "axes", "shape", "said"),
    [
        ((3, 20, 24), "", (1, 20, 24, 3), False),
        ((20, 24, 8), "", (1, 20, 24, 8), True),
        ((40, 24, 24), "", (40, 24, 24, 1), True),
        ((3, 20, 24), "ZYX", (3, 20, 24, 1), False),
    ],
)
def test_an_arrays_axes_are_guessed_aloud_unless_they_are_plain(tmp_path, stored, axes, shape, said):
    np.save(tmp_path / "a.npy", np.zeros(stored))
    header = Scan(f"{tmp_path}/a.npy", Reading(axes=axes)).header
    assert (header.shape, bool(header.guess)) == (shape, said)


@pytest.mark.parametrize("name", [*FILES, "geotiff"])
def test_a_file_in_a_bucket_reads_as_on_a_disk(name, tmp_path, bucket):
    path = tmp_path / f"a{FILES.get(name, known.ANY_IMAGE).endings[0]}"
    make(FILES[name], path) if name in FILES else scans.geotiff(path, scans.smooth((2, 11, 13)))
    bucket.pipe(f"gs://bucket/{path.name}", path.read_bytes())
    local, remote = Scan(str(path)), Scan(f"gs://bucket/{path.name}")
    np.testing.assert_array_equal(remote.read(), local.read())
    assert_regions_are_parts(remote)
    assert (remote.geometry and remote.geometry.digest) == (local.geometry and local.geometry.digest)


@EVERY
def test_nothing_is_opened_until_it_is_asked_for(format, tmp_path):
    scan = Scan(f"{tmp_path}/absent{format.endings[0]}")
    with pytest.raises(UserError, match=r"Cannot open .*absent"):
        scan.read()


@EVERY
def test_a_file_that_is_cut_short_is_named(format, tmp_path):
    path = Path(make(format, tmp_path / f"cut{format.endings[0]}"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(UserError, match=r"cut\..*damaged"):
        Scan(str(path)).read()


@EVERY
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
def test_values_are_written_without_loss_and_like_their_source(format, dtype, tmp_path):
    like = Scan(make(format, tmp_path / "source")).header
    for channels in (1, 2, 3, 4, 9):
        values = RNG.uniform(-3000, 3000, (*like.shape[:3], channels)).astype(np.int64).astype(dtype)
        written = known.for_values(format, values.dtype, channels)
        written = written if written.write is format.write or not like.geometry else known.ANY_IMAGE
        written.write(values, like, lambda k: (tmp_path / "output").open("wb"))
        output = Scan(str(tmp_path / "output"))
        assert output.format is written and (output.header.dtype == dtype or written.name in ("dicom", "mrc"))
        rounded = written.name == "dicom" and dtype == "float32"  # To 16 bits.
        np.testing.assert_allclose(output.read(), values, rtol=0, atol=0.05 * rounded)
        if like.geometry:
            np.testing.assert_allclose(output.geometry.spacing, like.geometry.spacing, rtol=1e-6)
        if like.geometry and written is format:
            np.testing.assert_allclose(output.geometry.affine, like.geometry.affine, atol=1e-12)


def test_a_volumes_affine_takes_indices_in_the_order_of_its_axes(tmp_path):
    header = Scan(make(known.FORMATS["nifti"], tmp_path / "scan")).header
    np.testing.assert_array_equal(header.geometry.affine @ [3, 1, 2, 1], AFFINE @ [1, 2, 3, 1])


def test_a_tiffs_nodata_is_what_it_declares(tmp_path):
    for name, tags in {"a.tif": [], "b.tif": [(42113, "s", 0, "-9999")]}.items():
        tifffile.imwrite(tmp_path / name, np.zeros((4, 4), np.float32), extratags=tags)
    assert [Scan(f"{tmp_path}/{name}.tif").header.nodata for name in "ab"] == [None, -9999]


def test_images_and_volumes_do_not_stand_in_for_each_other(tmp_path):
    for name, content in {"a.nii": known.PICTURE, "a.png": known.FORMATS["nifti"]}.items():
        with pytest.raises(UserError, match="Pair volumes only with volumes"):
            Scan(make(content, tmp_path / name)).read()
