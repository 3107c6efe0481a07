"""An output says what it is, keeps its values' precision, and is written by one job at a time."""

import threading

import instruments
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import scans
import SimpleITK
import tifffile
import zarr
from PIL import Image
from stand_in import Fake, copied, fitted

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.domain import Domain
from bbdm_jax.errors import UserError
from bbdm_jax.formats.scan import Scan
from bbdm_jax.workflows.sample import translate_files

VOLUME = scans.smooth((3, 12, 14))
WORDS = {
    "output_0": "sample 0",
    "output_1": "sample 1",
    "low": "lower 80% bound",
    "high": "upper 80% bound",
    "mean": "mean of 2 samples",
    "spread": "SD of 2 samples",
}


def described_nifti(path):
    image = nibabel.Nifti1Image(VOLUME, np.eye(4))
    image.header["descrip"] = "T1 MPRAGE"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"T1 MPRAGE"))
    nibabel.save(image, path)


def tiff_text(path):
    with tifffile.TiffFile(path) as file:
        return file.imagej_metadata["Info"] if file.is_imagej else file.pages[0].description


def png_text(path):
    with Image.open(path) as image:
        return image.info["Description"]


def geotiff_text(path):
    with rasterio.open(path) as file:
        return file.tags()["TIFFTAG_IMAGEDESCRIPTION"]


def mrc_text(path):
    with mrcfile.open(path) as file:
        return file.get_labels()[0]


KINDS = {
    "a.nii.gz": (described_nifti, lambda path: f"{(h := nibabel.load(path).header)} {h.extensions}"),
    "a.mha": (
        lambda path: scans.itk(path, VOLUME),
        lambda p: SimpleITK.ReadImage(p).GetMetaData("Description"),
    ),
    "a.nrrd": (
        lambda path: scans.itk(path, VOLUME),
        lambda p: SimpleITK.ReadImage(p).GetMetaData("Description"),
    ),
    "imagej.tif": (lambda path: scans.imagej(path, VOLUME), tiff_text),
    "ome.tif": (lambda path: scans.ome_tiff(path, VOLUME), tiff_text),
    "geo.tif": (lambda path: scans.geotiff(path, VOLUME[:1]), geotiff_text),
    "a.zarr": (lambda path: scans.ome_zarr(path, VOLUME), lambda p: str(dict(zarr.open(p, mode="r").attrs))),
    "a.mrc": (lambda path: instruments.mrc(path, VOLUME), mrc_text),
    "a.png": (lambda path: Image.fromarray(np.uint8(VOLUME[0] // 5)).save(path), png_text),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_output_says_what_it_is_in_its_own_header(tmp_path, name):
    (make, text), (stem, _, ending) = KINDS[name], name.partition(".")
    make(scans.placed(tmp_path / "in" / name))
    output = copied(tmp_path / "in", tmp_path / "out", samples=2, summary=True, level=0.8)
    for file, words in WORDS.items():
        found = text(output / stem / f"{file}.{ending}")
        assert f"Synthetic {words}, not acquired" in found and "MPRAGE" not in found


def test_a_planning_system_can_tell_a_bound_from_the_synthetic_ct(tmp_path):
    scans.dicom(tmp_path / "in/a", VOLUME, IssuerOfPatientID="Ward 3", PatientIdentityRemoved="YES")
    output = copied(tmp_path / "in", tmp_path / "out", samples=2, summary=True, level=0.8)
    found = {name: pydicom.dcmread(output / f"a/{name}/slice_0000.dcm") for name in WORDS}
    assert len({one.SeriesNumber for one in found.values()}) == 6
    for name, one in found.items():
        is_ct = name not in ("low", "high", "spread")
        assert (one.Modality == "CT", one.RescaleType == "HU", "CT" in one.SOPClassUID.name) == (is_ct,) * 3
        assert WORDS[name] in one.SeriesDescription and len(one.SeriesDescription) <= 64
        assert (one.IssuerOfPatientID, one.PatientIdentityRemoved) == ("Ward 3", "YES")


@pytest.mark.parametrize("size", ["auto", "6x7"])
@pytest.mark.parametrize(
    ("dtype", "offset", "unit"),
    [
        ("f8", 1e9, 1),
        ("i8", 10**12, 1),
        ("i4", 10**9, 1),
        ("f4", 0, 1e-30),
        ("f4", 0, 1e30),
        ("f8", 0, 1e-60),
    ],
)
def test_values_of_any_size_keep_their_detail_and_their_spread(tmp_path, dtype, offset, unit, size):
    ramp = np.tile(np.arange(14) * 10, (12, 1))
    values = (offset + ramp * unit).astype(dtype)
    tifffile.imwrite(
        scans.placed(tmp_path / "in/a.tif"), values, resolution=(9, 9), resolutionunit="centimeter"
    )
    model = fitted(tmp_path / "in", size=size)
    model.noise = 0.05 if size == "auto" else 0
    output = copied(tmp_path / "in", tmp_path / "out", model, samples=16, summary=True)
    mean, spread = (tifffile.imread(output / f"a/{name}.tif").astype(float) for name in ("mean", "spread"))
    np.testing.assert_allclose((mean - offset) / unit, ramp, atol=8)
    assert spread.mean() / unit == pytest.approx(65 * model.noise, abs=0.4)


@pytest.mark.parametrize("source", [scans.imagej, scans.ome_tiff, scans.dicom, instruments.mrc])
def test_a_format_that_would_round_the_detail_away_gives_way_to_ome_tiff(tmp_path, source):
    path = source(scans.placed(tmp_path / "in/a"), VOLUME)
    np.save(tmp_path / "target.npy", 10**12 + VOLUME.astype(np.int64))
    output = copied(path, tmp_path / "out", fitted(path, tmp_path / "target.npy", axes="ZYX"))
    np.testing.assert_allclose(tifffile.imread(output / "a.tif") - 1e12, VOLUME, atol=2)


def test_whole_numbers_that_float64_cannot_tell_apart_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", 2**60 + np.eye(4, dtype=np.int64))
    with pytest.raises(UserError, match="Subtract their offset"):
        Scan(f"{tmp_path}/a.npy").read()


def test_the_longest_name_can_be_written(tmp_path):
    name = "é" * 125 + ".tif"
    scans.imagej(tmp_path / "in" / name, VOLUME)
    assert (copied(tmp_path / "in", tmp_path / "out") / name).exists()


def test_jobs_share_a_folder_only_if_their_inputs_differ(tmp_path):
    first, second = (scans.imagej(tmp_path / f"in/{name}.tif", VOLUME) for name in "ab")
    slow, begun, may_end = fitted(first), threading.Event(), threading.Event()
    translate = slow.translate
    slow.translate = lambda *given, **more: begun.set() or (may_end.wait(60) and translate(*given, **more))
    (job := threading.Thread(target=copied, args=(first, tmp_path / "out", slow))).start()
    try:
        assert begun.wait(60)
        with pytest.raises(UserError, match="Another job is writing 1 of these outputs"):
            copied(tmp_path / "in", tmp_path / "out", seed=1)
        copied(second, tmp_path / "out", fitted(first))
    finally:
        may_end.set()
        job.join()
    (tmp_path / "out/.bbdm-job-killed.json").write_text('["a", "b"]')
    assert translate_files(fitted(first), input=tmp_path / "in", output=tmp_path / "out").skipped == 2
    assert {file.name for file in (tmp_path / "out").iterdir()} == {
        "a.tif",
        "b.tif",
        ".bbdm-outputs.jsonl",
        "inputs.csv",
    }


@pytest.mark.parametrize("held", [2**25, 1], ids=["in memory", "slice by slice"])
def test_a_slices_neighbours_are_of_its_own_time_point(tmp_path, monkeypatch, held):
    class Previous(Fake):
        def translate(self, sources, names, **sampling):
            return sources[:, None, ..., 1:2]

    monkeypatch.setattr("bbdm_jax.translation.inputs.IN_MEMORY_VALUES", held)
    values = np.broadcast_to(np.arange(6, dtype=np.uint8).reshape(2, 3, 1, 1), (2, 3, 8, 12))
    scans.imagej(tmp_path / "in/a.tif", values, "TZYX")
    model = Previous(DataSettings(size="8x12", fit="crop", depth=3), *[Domain.eight_bit(1)] * 2)
    written = tifffile.imread(copied(tmp_path / "in", tmp_path / "out", model) / "a.tif")
    assert written[..., 0, 0].tolist() == [[0, 0, 1], [3, 3, 4]]
