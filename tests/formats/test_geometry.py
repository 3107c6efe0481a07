"""An output, opened by a library other than the one that wrote it, lies where its input does."""

import sys
import zlib

import gdcm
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
from scans import ORIGIN, SPACING, TILT, smooth
from stand_in import copied, fitted

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.scan import Scan

CT = smooth(low=-500, high=900) * 2


def assert_on_the_grid(image, values):
    np.testing.assert_allclose(image.GetOrigin(), ORIGIN, atol=1e-4)
    np.testing.assert_allclose(image.GetSpacing(), SPACING, atol=1e-4)
    np.testing.assert_allclose(image.GetDirection(), TILT.ravel(), atol=1e-4)
    np.testing.assert_allclose(SimpleITK.GetArrayFromImage(image), values, atol=0.1)


def test_nifti(tmp_path):
    scans.itk(tmp_path / "in/a.nii.gz", CT)
    assert_on_the_grid(SimpleITK.ReadImage(copied(tmp_path / "in", tmp_path / "out") / "a.nii.gz"), CT)


@pytest.mark.parametrize("ending", [".nrrd", ".nhdr"])
def test_nrrd(tmp_path, ending):
    scans.itk(tmp_path / f"in/a{ending}", CT)
    values, header = nrrd.read(str(copied(tmp_path / "in", tmp_path / "out") / "a.nrrd"))
    np.testing.assert_array_equal(values.T, CT)
    np.testing.assert_allclose(header["space directions"], (TILT * SPACING).T)
    assert (tuple(header["space origin"]), header["space"]) == (ORIGIN, "left-posterior-superior")


@pytest.mark.parametrize("ending", [".mha", ".mhd"])
def test_metaimage(tmp_path, ending):
    scans.itk(tmp_path / f"in/a{ending}", CT)
    content = (copied(tmp_path / "in", tmp_path / "out") / "a.mha").read_bytes()
    text, _, packed = content.partition(b"ElementDataFile = LOCAL\n")
    header = dict(line.split(" = ") for line in text.decode().splitlines())
    for key, expected in {"Offset": ORIGIN, "ElementSpacing": SPACING, "TransformMatrix": TILT.T}.items():
        np.testing.assert_allclose(np.array(header[key].split(), float), np.ravel(expected))
    np.testing.assert_array_equal(np.frombuffer(zlib.decompress(packed), "<i2"), CT.ravel())


@pytest.mark.parametrize("ending", [".dcm", ""])
def test_a_dicom_output_is_a_new_derived_series(tmp_path, ending):
    source = scans.dicom(tmp_path / "in/p7", CT, ending=ending, KVP=120)
    output = copied(tmp_path / "in", tmp_path / "out") / "p7"
    assert_on_the_grid(scans.read_series(output), CT)
    before, after = ([pydicom.dcmread(file) for file in folder.iterdir()] for folder in (source, output))
    for key, count in {"SOPInstanceUID": 10, "SeriesInstanceUID": 2, "FrameOfReferenceUID": 1}.items():
        assert len({one.get(key) for one in before + after}) == count
    first = after[0]
    assert first.ImageType[0] == "DERIVED" and "SYNTHETIC" in first.ImageType
    assert (first.PatientID, first.StudyInstanceUID, first.KVP) == ("p7", before[0].StudyInstanceUID, None)
    assert first.file_meta.MediaStorageSOPInstanceUID == first.SOPInstanceUID


def test_mri_in_dicom_becomes_ct_in_dicom_whatever_the_targets_format(tmp_path):
    scans.dicom(tmp_path / "mr/a", CT, "MR")
    scans.dicom(tmp_path / "ct/a", CT)
    scans.itk(tmp_path / "itk/a.mha", CT.astype(np.float32) + 0.25)
    for target, modality, values in (("ct", "CT", CT), ("itk", "OT", CT + 0.25)):
        model = fitted(tmp_path / "mr", tmp_path / target)
        output = copied(tmp_path / "mr", tmp_path / f"out_{target}", model) / "a"
        files = [pydicom.dcmread(file) for file in sorted(output.iterdir())]
        assert files[0].Modality == modality
        found = [pydicom.pixels.apply_rescale(one.pixel_array, one) for one in files]
        np.testing.assert_allclose(found, values, atol=0.05)
        assert_on_the_grid(scans.read_series(output), values)


@pytest.mark.parametrize(
    "syntax", ["JPEGLosslessProcess14_1", "JPEG2000Lossless", "JPEGLSLossless", "RLELossless"]
)
def test_compressed_dicom(tmp_path, syntax):
    for file in scans.dicom(tmp_path / "a", values := smooth((2, 64, 64)) * 2).iterdir():
        reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
        reader.SetFileName(str(file))
        assert reader.Read()
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer.SetFileName(str(file))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write() and pydicom.dcmread(file).file_meta.TransferSyntaxUID.is_compressed
    np.testing.assert_array_equal(Scan(str(tmp_path / "a")).read()[..., 0], values)


@pytest.mark.parametrize(("first", "step"), [(0, 1), (0, -1), (31, 1)])
def test_a_dose_lies_where_its_offsets_say(tmp_path, first, step):
    """They count from the first frame, or from the patient's origin if they do not start at 0."""
    (file,) = scans.dicom(tmp_path / "in", CT[:1]).iterdir()
    dose, values = pydicom.dcmread(file), smooth(dtype=np.uint16)
    del dose.RescaleSlope, dose.RescaleIntercept
    dose.SOPClassUID, dose.Modality, dose.DoseGridScaling = pydicom.uid.RTDoseStorage, "RTDOSE", 0.5
    dose.GridFrameOffsetVector = (first + step * SPACING[2] * np.arange(len(values))).tolist()
    dose.ImagePositionPatient = (ORIGIN + (step < 0) * (len(values) - 1) * SPACING[2] * TILT[:, 2]).tolist()
    dose.set_pixel_data(values[::step], "MONOCHROME2", 16)
    dose.save_as(file)
    found = scans.read_series(copied(tmp_path / "in", tmp_path / "out") / file.stem)
    assert_on_the_grid(found, values / 2)


def test_series_that_share_a_folder_stay_apart(tmp_path):
    scans.dicom(tmp_path / "in", CT, label="T1")
    scans.dicom(tmp_path / "in", CT[::-1], label="T2")
    output = copied(tmp_path / "in", tmp_path / "out")
    assert_on_the_grid(scans.read_series(output / "T1"), CT)
    assert_on_the_grid(scans.read_series(output / "T2"), CT[::-1])


def test_a_series_with_a_damaged_slice_is_refused_and_a_missing_one_is_told(tmp_path):
    files = sorted(
        scans.dicom(tmp_path, CT).iterdir(), key=lambda file: pydicom.dcmread(file).ImagePositionPatient[2]
    )
    content = files[2].read_bytes()
    for size in (len(content) - 50, 300):
        files[2].write_bytes(content[:size])
        with pytest.raises(UserError, match=rf"{files[2].name}.*damaged"):
            Scan(str(tmp_path)).read()
    files[2].unlink()
    assert "2.5 to 5 mm apart" in Scan(str(tmp_path)).header.guess


@pytest.mark.parametrize(
    ("module", "make", "name", "extra"),
    [("pydicom", scans.dicom, "a", "dicom"), ("SimpleITK", scans.itk, "a.mha", "itk")],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, module, make, name, extra):
    path = make(tmp_path / name, CT)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UserError, match=rf"pip install '\.\[{extra}\]'"):
        Scan(str(path)).read()


@pytest.mark.parametrize(
    ("count", "dtype", "options"),
    [
        (3, "uint8", {}),
        (1, "float32", {"transform": scans.UTM @ rasterio.Affine.rotation(20)}),
        (6, "uint16", {"interleave": "band", "compress": "lzw", "crs": "EPSG:4326"}),
        (
            2,
            "int16",
            {"tiled": True, "blockxsize": 16, "blockysize": 16, "crs": "+proj=laea +lat_0=9 +lon_0=3"},
        ),
    ],
)
def test_geotiff(tmp_path, count, dtype, options):
    bands = smooth((count, 20, 24), low=0, high=255, dtype=dtype)
    source = scans.geotiff(tmp_path / "in/a.tif", bands, **options)
    with (
        rasterio.open(copied(tmp_path / "in", tmp_path / "out") / "a.tif") as new,
        rasterio.open(source) as old,
    ):
        assert (new.crs, new.transform, new.dtypes, new.nodata) == (old.crs, old.transform, old.dtypes, None)
        np.testing.assert_allclose(new.read(), bands, atol=1e-3)


@pytest.mark.parametrize("axes", ["ZYX", "CYX", "ZCYX", "TZYX", "TZCYX", "YX"])
@pytest.mark.parametrize("make", [scans.imagej, scans.ome_tiff])
def test_a_marked_tiff_keeps_its_axes_and_spacing(tmp_path, make, axes):
    sizes = {"T": 2, "Z": 3, "C": 2, "Y": 12, "X": 14}
    values = smooth([sizes[name] for name in axes], dtype=np.uint16)
    model = fitted(make(tmp_path / "in/a.tif", values, axes).parent)
    assert model.run.source.channels == (2 if "C" in axes else 1)
    output = copied(tmp_path / "in", tmp_path / "out", model) / "a.tif"
    with tifffile.TiffFile(output) as file:
        assert file.series[0].axes == axes
        np.testing.assert_array_equal(file.asarray(), values)
    with Image.open(output) as image:
        description, resolution = image.tag_v2[270], (image.tag_v2[282], image.tag_v2[283])
    if make is scans.imagej:
        assert {"spacing=0.5", "unit=um"} <= set(description.split()) and resolution == (4, 5)
        assert ("slices=3" in description) == ("Z" in axes)
    else:
        wanted = ['PhysicalSizeX="0.2"', 'PhysicalSizeZ="1.5"', f'SizeZ="{3 if "Z" in axes else 1}"']
        assert all(text in description for text in wanted)


def test_a_vast_picture_comes_back_as_a_tiled_tiff(tmp_path, monkeypatch):
    for name in (
        "translation.inputs._HUGE",
        "translation.inputs.IN_MEMORY_VALUES",
        "formats.tiff_writing._TILED_FROM",
    ):
        monkeypatch.setattr(f"bbdm_jax.{name}", 1000)
    tifffile.imwrite(
        scans.placed(tmp_path / "in/a.tif"), values := smooth((600, 530), high=255, dtype=np.uint8)
    )
    with Image.open(copied(tmp_path / "in", tmp_path / "out") / "a.tif") as image:
        assert image.tag_v2[322] == 512  # The tiles' width.
        np.testing.assert_array_equal(image, values)


def test_stacks_of_any_depth_go_with_one_model(tmp_path):
    for depth in (3, 6):
        scans.imagej(tmp_path / f"in/{depth}.tif", smooth((depth, 12, 14), dtype=np.uint16))
    scans.imagej(tmp_path / "new/a.tif", values := smooth((9, 12, 14), dtype=np.uint16))
    output = copied(tmp_path / "new", tmp_path / "out", fitted(tmp_path / "in"))
    np.testing.assert_array_equal(tifffile.imread(output / "a.tif"), values)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_unmarked_pages_are_slices_and_that_is_said(tmp_path, caplog, one_by_one):
    values = smooth((40, 12, 14), dtype=np.uint16)
    with tifffile.TiffWriter(path := scans.placed(tmp_path / "in/a.tif")) as file:
        for part in values if one_by_one else [values]:
            file.write(part, metadata={} if one_by_one else None)
    with tifffile.TiffFile(copied(path.parent, tmp_path / "out") / "a.tif") as file:
        assert file.series[0].axes == "ZYX"
        np.testing.assert_array_equal(file.asarray(), values)
    assert "a stack of 40 slices" in caplog.text and "data.axes" in caplog.text
    assert fitted(path.parent, axes="CYX").run.source.channels == 40
    assert Scan(str(path), Reading(version=1)).header.shape == (1, 12, 14, 40)


@pytest.mark.parametrize("marked", [0, 1])
def test_a_thumbnail_is_not_the_image(tmp_path, marked):
    values = smooth((32, 32), dtype=np.uint16)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(values[::4, ::4], subfiletype=marked)
        file.write(values)
    np.testing.assert_array_equal(Scan(f"{tmp_path}/a.tif").read()[0, ..., 0], values)


@pytest.mark.parametrize(("version", "axes"), [(2, "tczyx"), (3, "zyx"), (3, "cyx")])
def test_ome_zarr(tmp_path, version, axes):
    values = smooth((2, 2, 3, 12, 14)[-len(axes) :], dtype=np.uint16)
    source = scans.ome_zarr(tmp_path / "in/a.zarr", values, axes, version)
    groups = [
        zarr.open_group(path, mode="r")
        for path in (source, copied(source.parent, tmp_path / "out") / "a.zarr")
    ]
    old, new = (group.attrs.get("ome", group.attrs)["multiscales"][0] for group in groups)
    assert new["axes"] == old["axes"]
    assert new["datasets"][0]["coordinateTransformations"] == old["datasets"][0]["coordinateTransformations"]
    np.testing.assert_array_equal(groups[1][new["datasets"][0]["path"]][:], values)


def test_an_input_in_another_orientation_is_turned_for_the_model_and_back(tmp_path):
    image = nibabel.load(scans.nifti(tmp_path / "in/a.nii", CT, np.diag([1, 2, 3, 1.0])))
    turned = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    nibabel.save(turned, scans.placed(tmp_path / "new/a.nii"))
    model = fitted(tmp_path / "in")
    model.noise = 0.1  # It is drawn slice by slice, so it shows how the model saw the volume.
    first, second = (
        nibabel.load(copied(tmp_path / name, tmp_path / f"{name}2", model) / "a.nii.gz")
        for name in ("in", "new")
    )
    np.testing.assert_array_equal(second.affine, turned.affine)
    np.testing.assert_array_equal(nibabel.as_closest_canonical(second).dataobj, first.dataobj)
