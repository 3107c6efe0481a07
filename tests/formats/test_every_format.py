"""What holds for every format. One that can write is tested on its own files; others need a maker here."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.scan import Scan, encode

RNG = np.random.default_rng(0)
AFFINE = np.array([[0, 2, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
EVERY = pytest.mark.parametrize("format", known.FORMATS.values(), ids=list(known.FORMATS))


def make(format, path):
    """A small file, from the format's usual library if we cannot start one."""
    if format.name == "nifti":
        image = nibabel.Nifti1Image(RNG.integers(999, size=(11, 13, 4, 2), dtype=np.int16), AFFINE)
        image.header.set_slope_inter(0.5, -3)
        path.write_bytes(image.to_bytes())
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


@EVERY
def test_a_scan_is_as_its_header_says_and_a_region_is_part_of_the_whole(format, tmp_path):
    scan = Scan(make(format, tmp_path / "scan"))
    header, whole = scan.header, scan.read()
    assert header.axes.endswith("YXC") and header.shape[-3:-1] == (11, 13)
    assert (whole.shape, whole.dtype, whole.ndim) == (header.shape, header.dtype, len(header.axes))
    region = {"Z": slice(1, 3), "Y": slice(2, 9), "X": slice(5, None), "C": slice(1, 2)}
    for axes in (*header.axes, header.axes):
        cut = tuple(region[axis] if axis in axes else slice(None) for axis in header.axes)
        np.testing.assert_array_equal(scan.read(**{axis: region[axis] for axis in axes}), whole[cut])
    np.testing.assert_array_equal([scan.plane(k) for k in range(scan.depth)], scan.planes())
    assert len({scan.slice_name("a", k) for k in range(scan.depth)}) == scan.depth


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
    source = Scan(make(format, tmp_path / "source"))
    for channels in (1, 2, 3, 4, 9):
        values = RNG.uniform(-3000, 3000, (source.depth, 11, 13, channels)).astype(np.int64).astype(dtype)
        written = known.for_output(known.for_values(format, values.dtype, channels), format)
        (tmp_path / "output").write_bytes(encode(values, written, like=source))
        output = Scan(str(tmp_path / "output"))
        assert (output.format, output.header.dtype) == (written, values.dtype)
        np.testing.assert_array_equal(output.planes(), values)
        if geometry := source.header.geometry:
            np.testing.assert_array_equal(output.header.geometry.affine, geometry.affine)


def test_a_volumes_affine_takes_indices_in_the_order_of_its_axes(tmp_path):
    header = Scan(make(known.FORMATS["nifti"], tmp_path / "scan")).header
    assert header.axes == "ZYXC"
    np.testing.assert_array_equal(header.geometry.affine @ [3, 1, 2, 1], AFFINE @ [1, 2, 3, 1])


def test_a_tiffs_nodata_is_what_it_declares(tmp_path):
    for name, tags in {"a.tif": [], "b.tif": [(42113, "s", 0, "-9999")]}.items():
        tifffile.imwrite(tmp_path / name, np.zeros((4, 4), np.float32), extratags=tags)
    assert [Scan(f"{tmp_path}/{name}.tif").header.nodata for name in "ab"] == [None, -9999]


def test_images_and_volumes_do_not_stand_in_for_each_other(tmp_path):
    for name, content in {"a.nii": known.PICTURE, "a.png": known.FORMATS["nifti"]}.items():
        with pytest.raises(UserError, match="Pair volumes only with volumes"):
            Scan(make(content, tmp_path / name)).read()
