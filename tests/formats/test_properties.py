"""Files written by each format's own library, over its options, read the same whole and by region."""

import h5py
import instruments
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import rasterio
import scans
import SimpleITK
import tifffile
import zarr
from PIL import Image
from scipy.spatial.transform import Rotation

from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.scan import Scan

SEEDS = pytest.mark.parametrize("seed", range(12))
MILLIMETRES = [size / 1000 for size in instruments.MICRONS.values()]


@pytest.fixture
def rng(seed, monkeypatch):
    if seed % 2:  # Regions are then read where they lie, as those of a very large stack are.
        monkeypatch.setattr("bbdm_jax.formats.scan._MAX_UNPACKED", 0)
    return np.random.default_rng(seed)


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def drawn(rng, axes, *dtypes):
    shape = [
        3 if name == "S" else rng.integers(35, 60) if name in "YX" else rng.integers(2, 4) for name in axes
    ]
    dtype = np.dtype(one_of(rng, *dtypes))
    return rng.uniform(-100 * (dtype.kind != "u"), 120, shape).astype(dtype)


def as_planes(values, axes):
    """Slices x rows x columns x channels."""
    values = values.transpose([axes.index(name) for name in "TZYXCS" if name in axes])
    first = sum(name in axes for name in "TZ")
    return values.reshape(np.prod(values.shape[:first], dtype=int), *values.shape[first : first + 2], -1)


def assert_read(rng, path, expected, missing=None, reading=None, atol=0):
    scan = Scan(str(path), reading)
    missing = np.zeros(expected.shape[:3], bool) if missing is None else missing
    assert scan.header.shape == expected.shape
    boxes = [
        [slice(*sorted(rng.choice(side + 1, 2, replace=False).tolist())) for side in missing.shape]
        for _ in "abc"
    ]
    for box in map(tuple, [[slice(None)] * 3, *boxes]):
        found, present = scan.read(*box), ~missing[box]
        assert found.dtype == scan.header.dtype
        np.testing.assert_array_equal(np.ma.getmaskarray(found).any(-1), missing[box])
        np.testing.assert_allclose(
            np.ma.getdata(found)[present], expected[box][present], 1e-6 * bool(atol), atol
        )
    return scan


@SEEDS
def test_tiff(tmp_path, rng):
    kind, axes = (
        one_of(rng, "ome", "imagej", "shaped"),
        one_of(rng, "YX", "YXS", "ZYX", "CYX", "ZCYX", "TZCYX"),
    )
    values = drawn(rng, axes, *(["u1"] if "S" in axes else ["u1", "u2", "f4"]))
    options = {"byteorder": one_of(rng, "<", ">"), "photometric": "rgb" if "S" in axes else "minisblack"}
    options |= {"compression": one_of(rng, None, "zlib", "lzw", "zstd")}
    options |= one_of(rng, {}, {"rowsperstrip": 7}, {"tile": (16, 32)})
    marks = {
        "ome": {
            "ome": True,
            "metadata": {f"PhysicalSize{n}": size for n, size in instruments.MICRONS.items()},
        },
        "imagej": {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "micron", "spacing": 1.5}},
        "shaped": {"bigtiff": True, "metadata": {}},
    }[kind]
    marks["metadata"]["axes"] = axes
    tifffile.imwrite(tmp_path / "a.tif", values, **options, **marks)
    scan = assert_read(rng, tmp_path / "a.tif", as_planes(values, axes))
    assert kind == "shaped" or scan.geometry.spacing == pytest.approx(MILLIMETRES)


@SEEDS
@pytest.mark.parametrize("writer", ["tifffile", "GDAL"])
def test_lossy_tiles(tmp_path, rng, writer):
    values, path = drawn(rng, "YXS", "u1"), tmp_path / "a.tif"
    if writer == "tifffile":
        tifffile.imwrite(path, values, tile=(16, 32), compression=one_of(rng, "jpeg", "jpeg2000", "webp"))
        expected = tifffile.imread(path)
    else:
        options = {
            "tiled": True,
            "blockxsize": 16,
            "blockysize": 32,
            "photometric": one_of(rng, "ycbcr", "rgb"),
        }
        scans.geotiff(path, np.moveaxis(values, -1, 0), compress="jpeg", **options)
        expected = np.moveaxis(scans.read_geotiff(path).data, 0, -1)
    assert_read(rng, path, expected[None])


@pytest.mark.parametrize("seed", range(30))
def test_geotiff(tmp_path, rng):
    bands, path = (
        drawn(rng, "CYX", "u1", "u2", "i2", "i4", "f4", "f8")[: rng.integers(1, 4)],
        tmp_path / "a.tif",
    )
    gaps, is_real = one_of(rng, "none", "nodata", "sparse", "band", "sidecar"), bands.dtype.kind == "f"
    options = {
        "compress": one_of(rng, "none", "lzw", "zstd", "lerc"),
        "interleave": one_of(rng, "band", "pixel"),
    }
    options |= (
        {"tiled": True, "blockxsize": 16, "blockysize": 16} if gaps == "sparse" or rng.integers(2) else {}
    )
    if gaps in ("nodata", "sparse"):
        nodata = one_of(rng, np.nan, float(np.finfo("f4").min)) if is_real else np.iinfo(bands.dtype).max
        bands[:, :16, 16:32], options = nodata, options | {"nodata": nodata, "sparse_ok": gaps == "sparse"}
    transform = scans.UTM @ rasterio.Affine.rotation(one_of(rng, 0, 30))
    scans.geotiff(path, bands, transform, **options)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=gaps == "band"), rasterio.open(path, "r+") as file:
        if rng.integers(2):
            file.scales, file.offsets = rng.uniform(0.1, 2, (2, len(bands))).tolist()
        if gaps in ("band", "sidecar"):
            file.write_mask(rng.random(bands.shape[1:]) > 0.3)
        file.update_tags(AREA_OR_POINT=one_of(rng, "Area", "Point"))
        file.build_overviews([2])
    with rasterio.open(path) as file:
        stored, centre = file.read(masked=True), file.xy(3, 5)
        expected = np.moveaxis(stored.data, 0, -1) * np.array(file.scales) + file.offsets
    missing = np.ma.getmaskarray(stored).any(0)
    assert missing.any() == (gaps != "none")
    geometry = assert_read(rng, path, expected[None], missing[None], atol=1e-5).geometry
    assert geometry.space == "EPSG:32633" and (geometry.affine @ [0, 3, 5, 1])[:2] == pytest.approx(
        centre, abs=1e-6
    )


@SEEDS
def test_jpeg2000(tmp_path, rng):
    bands = drawn(rng, "CYX", "u1", "u2", "i2")[: rng.integers(1, 4)]
    place = {"crs": "EPSG:32633", "transform": scans.UTM, "blockxsize": 32, "blockysize": 32}
    scan = assert_read(rng, instruments.jpeg2000(tmp_path / "a.jp2", bands, **place), as_planes(bands, "CYX"))
    assert scan.geometry.space == "EPSG:32633" and tuple(scan.geometry.affine[:2, 3]) == (500_005, 4_099_995)


@SEEDS
def test_pictures(tmp_path, rng):
    values = drawn(rng, axes := one_of(rng, "YX", "YXS"), "u1")
    for ending in ("png", "bmp", "webp", "jpg", "gif"):
        options = {"optimize": bool(rng.integers(2)), "progressive": bool(rng.integers(2)), "quality": 80}
        Image.fromarray(values).save(path := tmp_path / f"a.{ending}", **options)
        with Image.open(path) as image:
            expected = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        assert_read(rng, path, as_planes(expected, axes if expected.ndim == len(axes) else "YXS"))


@SEEDS
def test_zarr(tmp_path, rng):
    axes, version = one_of(rng, "YX", "CYX", "ZYX", "TYX", "CZYX", "TCZYX"), one_of(rng, 2, 3)
    values, (scale, shift) = drawn(rng, axes, "u1", "i2", ">u2", "f4"), rng.uniform(0.5, 2, (2, len(axes)))
    kinds, prefix = {"T": "time", "C": "channel"}, one_of(rng, "", "dim_")
    described = [{"name": prefix + name.lower(), "type": kinds.get(name, "space")} for name in axes]
    described = [axis | {"unit": "micrometer"} if axis["type"] == "space" else axis for axis in described]
    transforms = [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": shift.tolist()},
    ]
    multiscale = {"axes": described, "datasets": [{"path": "s0", "coordinateTransformations": transforms}]}
    multiscale["coordinateTransformations"] = [{"type": "scale", "scale": [2.0] * len(axes)}]
    attributes = {"multiscales": [multiscale]}
    group = zarr.create_group(
        tmp_path / "a.zarr",
        zarr_format=version,
        attributes={"ome": attributes} if version == 3 else attributes,
    )
    chunks = (1,) * (len(axes) - 2) + (16, 8)
    if version == 3:
        options = one_of(rng, {}, {"shards": tuple(2 * n for n in chunks)}, {"compressors": None})
    else:
        codec = one_of(rng, {"id": "zstd", "level": 1, "checksum": False}, {"id": "blosc"}, {"id": "gzip"})
        options = {"compressors": codec, "order": one_of(rng, "C", "F")}
    group.create_array("s0", data=values, chunks=chunks, **options)
    geometry = assert_read(rng, tmp_path / "a.zarr", as_planes(values, axes)).geometry
    np.testing.assert_allclose(
        (geometry.affine @ [0, 3, 5, 1])[1:3], 2e-3 * (scale[-2:] * [3, 5] + shift[-2:])
    )
    assert geometry.spacing[1:] == pytest.approx(2e-3 * scale[-2:])


def placement(rng):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(0.5, 3, 3)
    affine[:3, 3] = rng.uniform(-50, 50, 3)
    return affine


@SEEDS
def test_nifti(tmp_path, rng):
    values, affine = (
        drawn(rng, axes := one_of(rng, "YXZ", "YXZC", "YXZT"), "u1", "i2", "f4", "f8"),
        placement(rng),
    )
    kind = one_of(rng, nibabel.Nifti1Image, nibabel.Nifti2Image)
    image = kind(values, affine, kind.header_class(endianness=one_of(rng, "<", ">")))
    image.set_data_dtype(one_of(rng, values.dtype, np.int16))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"x" * 99))
    nibabel.save(image, path := tmp_path / one_of(rng, "a.nii", "a.nii.gz"))
    expected, reading = as_planes(nibabel.load(path).get_fdata(), axes), Reading(axes="TZYX" * ("T" in axes))
    scan = assert_read(rng, path, expected, reading=reading, atol=1e-5)
    np.testing.assert_allclose(scan.geometry.affine[:, [1, 2, 0, 3]], affine, atol=1e-5)


@SEEDS
def test_nrrd_and_metaimage(tmp_path, rng):
    values, affine = drawn(rng, "ZYX", "u1", "i2", "f4"), placement(rng)
    header = {
        "space": "right-anterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
    }
    header |= {
        "encoding": one_of(rng, "raw", "gzip"),
        "space units": [unit := one_of(rng, "mm", "microns")] * 3,
    }
    nrrd.write(path := str(tmp_path / one_of(rng, "a.nrrd", "a.nhdr")), values.T, header)
    found = assert_read(rng, path, values[..., None]).geometry.affine
    np.testing.assert_allclose(
        found[:3, [2, 1, 0, 3]], affine[:3] * {"mm": 1, "microns": 1e-3}[unit], atol=1e-9
    )
    SimpleITK.WriteImage(SimpleITK.ReadImage(path), other := tmp_path / one_of(rng, "b.mha", "b.mhd"), True)
    found = assert_read(rng, other, values[..., None]).geometry.affine
    np.testing.assert_allclose(found[:, [2, 1, 0, 3]], affine, atol=1e-5)


@SEEDS
def test_dicom(tmp_path, rng):
    stored, affine, expected = drawn(rng, "ZYX", "u1", "u2", "i2"), placement(rng), []
    steps, padding = np.linalg.norm(affine[:3, :3], axis=0), one_of(rng, None, (3, 3), (3, 9))
    syntax = one_of(rng, None, pydicom.uid.RLELossless, pydicom.uid.JPEG2000Lossless)
    slopes = one_of(rng, [1] * 3, [2] * 3, [0.5] * 3, [1, 2, 3], [0.5, 0.25, 1.5])
    for z, plane in enumerate(stored):
        tags = {
            "RescaleSlope": slopes[z],
            "RescaleIntercept": -5,
            "PixelSpacing": steps[[1, 0]].round(6).tolist(),
        }
        tags["ImagePositionPatient"] = (affine @ [0, 0, z, 1])[:3].round(6).tolist()
        tags["ImageOrientationPatient"] = (affine[:3, :3] / steps).T[:2].ravel().round(8).tolist()
        one = scans.dicom_file(plane, SeriesInstanceUID="1.2", **tags)
        for tag, value in zip((0x00280120, 0x00280121), padding or (), strict=False):
            one.add_new(tag, "SS" if stored.dtype.kind == "i" else "US", value)
        if syntax:
            one.compress(syntax)
        one.save_as(scans.placed(tmp_path / "a" / f"{rng.integers(10**9)}"), enforce_file_format=True)
        expected.append(pydicom.pixels.apply_rescale(plane, one))
    missing = (padding[0] <= stored) & (stored <= padding[1]) if padding else None
    scan = assert_read(rng, tmp_path / "a", np.array(expected)[..., None], missing, atol=1e-5)
    np.testing.assert_allclose(
        scan.geometry.affine[:3, [2, 1, 0, 3]], affine[:3] * [[-1], [-1], [1]], atol=1e-4
    )


@SEEDS
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("czi", ["YX", "YXS", "CYX", "ZCYX", "TZCYX", "TYXS"]),
        ("nd2", ["YX", "CYX", "ZYX", "TYX", "TZCYX", "ZTYX"]),
        ("lif", ["YX", "CYX", "ZCYX", "CZYX", "TZCYX"]),
    ],
)
def test_microscopes(tmp_path, rng, name, options):
    values = drawn(rng, axes := one_of(rng, *options), "u1", "u2", "f4")
    more = {"compression": one_of(rng, None, "zstd0:")} if name == "czi" else {}
    path = instruments.WRITERS[name](tmp_path / f"a.{name}", values, axes, **more)
    known = slice(0 if "Z" in axes else 1, None)
    assert assert_read(rng, path, as_planes(values, axes)).geometry.spacing[known] == pytest.approx(
        MILLIMETRES[known]
    )


@SEEDS
def test_mrc(tmp_path, rng):
    values = drawn(rng, axes := one_of(rng, "YX", "ZYX", "TZYX"), "i1", "i2", ">u2", "f2", "f4")
    scan = assert_read(rng, instruments.mrc(tmp_path / "a.mrc", values), as_planes(values, axes))
    assert scan.geometry.spacing == pytest.approx([4e-7, 3e-7, 2e-7])


@SEEDS
def test_arrays(tmp_path, rng):
    values = drawn(rng, axes := one_of(rng, "YX", "ZYX", "YXZ", "CYX", "TZYXC"), "u1", "i2", "i8", "f4", "f8")
    np.save(tmp_path / "a.npy", one_of(rng, np.array, np.asfortranarray)(values))
    options = one_of(
        rng, {}, {"chunks": True, "compression": "gzip", "shuffle": True}, {"compression": "lzf"}
    )
    for path in (
        tmp_path / "a.npy",
        instruments.npz(tmp_path / "a.npz", image=values, gain=np.ones(3)),
        instruments.hdf5(tmp_path / "a.h5", values, **options),
        instruments.mat(tmp_path / "a.mat", values, do_compression=bool(rng.integers(2))),
        instruments.mat73(tmp_path / "b.mat", values),
    ):
        assert (
            assert_read(rng, path, as_planes(values, axes), reading=Reading(axes=axes)).header.dtype
            == values.dtype
        )
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["volumes/raw"].attrs["element_size_um"] = list(instruments.MICRONS.values())
        for dimension, name in zip(file["volumes/raw"].dims, axes, strict=True):
            dimension.label = name.lower()
    assert assert_read(rng, tmp_path / "a.h5", as_planes(values, axes)).geometry.spacing == pytest.approx(
        MILLIMETRES
    )
