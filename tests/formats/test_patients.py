"""DICOM, NIfTI and NRRD as scanners and their tools write them."""

import shutil
import warnings
from pathlib import Path

import imagecodecs
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import scans
import tifffile
from pydicom import uid
from scans import dicom_file, smooth
from stand_in import copied, fitted, paired

from bbdm_jax.errors import UserError
from bbdm_jax.formats import dicom_series, known
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.listing import sort_out
from bbdm_jax.formats.pixels import missing_in
from bbdm_jax.formats.scan import Scan

VOLUME = smooth((4, 12, 14), dtype=np.uint16)
AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [1, 1]}


def saved(dataset, path):
    dataset.save_as(scans.placed(path), enforce_file_format=True)
    return str(path)


def series(folder, heights=(0, 2, 4, 6), values=VOLUME, prefix="", **tags):
    tags = {"SeriesInstanceUID": uid.generate_uid()} | AXIAL | tags
    for k, z in enumerate(heights):
        saved(dicom_file(values[k], ImagePositionPatient=[0, 0, z], **tags), folder / f"{prefix}{k}.dcm")
    return folder


def item(**tags):
    one = pydicom.Dataset()
    one.update(tags)
    return [one]


@pytest.mark.parametrize("name", ["a.dcm", "a"])
def test_a_preamble_that_looks_like_tiff_is_still_dicom(tmp_path, name):
    one = dicom_file(
        VOLUME[0], RescaleIntercept=-1024, RescaleSlope=1, ImagePositionPatient=[5, 6, 7], **AXIAL
    )
    one.preamble = b"II*\0\x08\0\0\0".ljust(128, b"\0")
    scan = Scan(saved(one, tmp_path / name))
    assert (scan.read()[0, ..., 0] + 1024 == VOLUME[0]).all() and scan.geometry.affine[:3, 3].tolist() == [
        -5,
        -6,
        7,
    ]


def test_no_series_is_lost_to_another_of_its_label(tmp_path):
    for k, label in enumerate(["T2", "T2", "T2 2", "T2 2", "T2 1", "T2/1"]):
        series(tmp_path, values=VOLUME + k, prefix=f"s{k}", SeriesDescription=label)
    names = sort_out(str(tmp_path))[0]
    assert sorted(Scan(f"{tmp_path}/{name}").read().min() - VOLUME.min() for name in names) == list(range(6))


@pytest.mark.parametrize(("frame", "warns"), [("1.2", False), ("1.3", True)])
def test_another_frame_of_reference_is_warned_of(tmp_path, caplog, frame, warns):
    paired(
        series(tmp_path / "a", FrameOfReferenceUID="1.2"), series(tmp_path / "b", FrameOfReferenceUID=frame)
    )
    assert ("FrameOfReferenceUID" in caplog.text) == warns


@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
@pytest.mark.parametrize("rescale", [{}, {"RescaleSlope": 1, "RescaleIntercept": 1}, {"RescaleSlope": 0.5}])
def test_monochrome1_has_one_polarity(tmp_path, dtype, rescale):
    path = saved(
        dicom_file(VOLUME[0].astype(dtype), "MONOCHROME1", Modality="CR", **rescale), tmp_path / "a.dcm"
    )
    assert np.corrcoef(Scan(path).read().ravel(), VOLUME[0].ravel())[0, 1] == pytest.approx(-1)
    earlier = Scan(path, Reading(version=3)).read()
    assert (earlier.argmin() == VOLUME[0].argmax()) == (dtype is np.uint16 and not rescale)


@pytest.mark.parametrize("step", [2, -2])
def test_a_tomograms_frames_lie_where_its_detector_and_signed_spacing_say(tmp_path, step):
    detector = item(ImagePositionPatient=[0, 0, 3 - 1.5 * step], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    tags = {
        "ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO"],
        "SpacingBetweenSlices": step,
        "PixelSpacing": [1, 1],
    }
    spect = dicom_file(VOLUME[:: step // 2], Modality="NM", DetectorInformationSequence=detector, **tags)
    np.testing.assert_array_equal(*paired(series(tmp_path / "ct"), saved(spect, tmp_path / "spect.dcm")))


@pytest.mark.parametrize(
    ("values", "tags", "cure"),
    [
        (VOLUME[0], {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]}, "mosaic.*dcm2niix"),
        (VOLUME, {"TotalPixelMatrixRows": 24, "TotalPixelMatrixColumns": 28}, "whole-slide.*OME-TIFF"),
    ],
)
def test_mosaics_and_slides_are_refused_with_a_way_out(tmp_path, values, tags, cure):
    with pytest.raises(UserError, match=cure):
        Scan(saved(dicom_file(values, **tags), tmp_path / "a.dcm")).read()


def test_echoes_are_channels_in_one_file_or_many(tmp_path, caplog):
    order = [(z, echo) for echo in (1, 0) for z in (2, 0, 3, 1)]
    groups = [
        item(
            MREchoSequence=item(EffectiveEchoTime=5.0 + 10 * echo),
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 2 * z]),
            PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        )[0]
        for z, echo in order
    ]
    one = dicom_file(
        np.stack([VOLUME[z] + echo for z, echo in order]), PerFrameFunctionalGroupsSequence=groups
    )
    for echo in (0, 1):
        series(
            tmp_path / "b",
            values=VOLUME + echo,
            prefix=str(-echo),
            SeriesInstanceUID="1.2",
            EchoTime=5 + 10 * echo,
        )
    for path in (saved(one, tmp_path / "a.dcm"), f"{tmp_path}/b"):
        np.testing.assert_array_equal(Scan(path).read(), np.stack([VOLUME, VOLUME + 1], -1))
    with tifffile.TiffFile(copied(tmp_path / "b", tmp_path / "out") / "b.tif") as file:
        assert file.series[0].axes == "ZCYX" and 'PhysicalSizeZ="2000.0"' in file.ome_metadata
    assert "1 time point(s) of 2 channel(s)" in caplog.text and "OME-TIFF" in caplog.text
    (tmp_path / "b/00.dcm").unlink()
    with pytest.raises(UserError, match="no whole volumes"):
        Scan(f"{tmp_path}/b").read()


def test_time_points_follow_each_other_and_a_copied_slice_is_none(tmp_path):
    for t in (0, 1):
        series(tmp_path / "a", values=VOLUME + t, prefix=str(-t), SeriesInstanceUID="1.2", TriggerTime=40 * t)
    for path in (tmp_path / "a", copied(tmp_path / "a", tmp_path / "out") / "a"):
        scan = Scan(str(path))
        assert scan.header.period == 4 and (scan.read()[..., 0] == np.concatenate([VOLUME, VOLUME + 1])).all()
    with pytest.raises(UserError, match="2 time points"):
        paired(tmp_path / "a", series(tmp_path / "b", range(0, 16, 2), np.tile(VOLUME, (2, 1, 1))))
    shutil.copy(tmp_path / "b/0.dcm", tmp_path / "b/0 (copy).dcm")
    with pytest.raises(UserError, match="copies of one slice"):
        Scan(f"{tmp_path}/b").read()


def test_uneven_slices_pair_with_the_same_positions_and_keep_them(tmp_path):
    source = series(tmp_path / "a", heights := (0, 2, 4, 9))
    np.testing.assert_array_equal(*paired(source, series(tmp_path / "b", heights)))
    files = sorted((copied(source, tmp_path / "out") / "a").iterdir())
    assert tuple(pydicom.dcmread(file).ImagePositionPatient[2] for file in files) == heights
    for k, others in enumerate([(0, 3, 6, 9), (0, 5, 7, 9)]):
        with pytest.raises(UserError, match="2 to 5 mm apart"):
            paired(source, series(tmp_path / f"other{k}", others))


def encapsulated(stream, syntax, bits=16):
    one = dicom_file(VOLUME[0])
    one.PixelData, one.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([bytes(stream)]), syntax
    one["PixelData"].VR, one["PixelData"].is_undefined_length = "OB", True
    one.BitsStored, one.HighBit = bits, bits - 1
    return one


def test_rarer_codecs_are_read_and_a_missing_decoder_is_named(tmp_path, monkeypatch):
    twelve = encapsulated(
        imagecodecs.jpeg8_encode(VOLUME[0], level=100, bitspersample=12), uid.JPEGExtended12Bit, 12
    )
    np.testing.assert_allclose(Scan(saved(twelve, tmp_path / "a.dcm")).read()[0, ..., 0], VOLUME[0], atol=2)
    fast = saved(
        encapsulated(imagecodecs.htj2k_encode(VOLUME[0], reversible=True), uid.HTJ2KLossless),
        tmp_path / "b.dcm",
    )
    np.testing.assert_array_equal(Scan(fast).read()[0, ..., 0], VOLUME[0])
    with pytest.raises(UserError, match=r"kind of DICOM that cannot be read here.*MPEG"):
        Scan(saved(encapsulated(b"film", uid.MPEG4HP41), tmp_path / "c.dcm")).read()
    decoder = pydicom.pixels.get_decoder(uid.JPEGExtended12Bit)
    monkeypatch.setattr(decoder, "_available", {"gdcm": decoder._available["gdcm"]})
    monkeypatch.setattr(decoder, "_unavailable", {"pylibjpeg": ("pylibjpeg-libjpeg",)})
    with pytest.raises(UserError, match=r"no installed decoder.*pylibjpeg-libjpeg"):
        Scan(f"{tmp_path}/a.dcm").read()


def test_a_palette_gives_colours_and_a_broken_private_tag_does_no_harm(tmp_path):
    one = dicom_file(np.uint8([[0, 1], [2, 3]]), "PALETTE COLOR")
    for k, colour in enumerate(("Red", "Green", "Blue")):
        one.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [4, 0, 16])
        one.add_new(
            f"{colour}PaletteColorLookupTableData", "OW", (np.uint16([0, 10, 20, 30]) * 257 * k).tobytes()
        )
    one.private_block(0x0019, "GEMS_ACQU_01", create=True).add_new(0x02, "OB", b"\1\0")
    one.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    assert Scan(saved(one, tmp_path / "a.dcm")).read()[0, 1, 1].tolist() == [0, 30, 60]


@pytest.mark.parametrize("colours", ["RGB", "MONOCHROME2"])
def test_a_clip_comes_back_as_one_clip(tmp_path, colours):
    frames = smooth((6, 12, 14, 3)[: 3 + (colours == "RGB")], low=0, high=255, dtype=np.uint8)
    saved(dicom_file(frames, colours, Modality="US", FrameTime=33.3), tmp_path / "in/a.dcm")
    clip = pydicom.dcmread(copied(tmp_path / "in", tmp_path / "out") / "a.dcm")
    assert (clip.FrameTime, clip.FrameIncrementPointer) == (
        33.3,
        0x00181063,
    ) and "Multi-frame" in clip.SOPClassUID.name
    np.testing.assert_array_equal(clip.pixel_array, frames)


def test_cines_of_differing_length_get_advice_that_works(tmp_path):
    for length in (3, 4, 5):
        values = smooth((12, 14, 2, length), dtype=np.float32)
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), scans.placed(tmp_path / f"in/{length}.nii"))
    with pytest.raises(UserError, match=r"has \d.*has \d.*data.axes=TZYX"):
        fitted(tmp_path / "in", holdout=0)
    model = fitted(tmp_path / "in", axes="TZYX", source_scale="dataset")
    output = nibabel.load(copied(tmp_path / "in", tmp_path / "out", model) / "5.nii.gz")
    np.testing.assert_allclose(output.get_fdata(), values, atol=0.01)


@pytest.mark.parametrize("fields", [{}, {"spacings": [1, 1, 1]}])
def test_a_nrrd_with_no_space_pairs_by_index(tmp_path, fields):
    nrrd.write(f"{tmp_path}/mask.nrrd", (VOLUME > 600).astype(np.uint8).T, fields)
    source, _ = paired(image := scans.itk(tmp_path / "a.nrrd", VOLUME), image, mask=f"{tmp_path}/mask.nrrd")
    np.testing.assert_array_equal(missing_in(source), VOLUME[0] <= 600)


def test_a_nrrd_output_keeps_its_units(tmp_path):
    header = {
        "space": "left-posterior-superior",
        "space directions": np.eye(3),
        "space units": ["microns"] * 3,
    }
    nrrd.write(str(scans.placed(tmp_path / "in/a.nrrd")), VOLUME.T, header)
    values, found = nrrd.read(str(copied(tmp_path / "in", tmp_path / "out") / "a.nrrd"))
    assert found["space units"] == ["microns"] * 3 and (values == VOLUME.T).all()


def test_a_flat_folder_is_parsed_once_however_many_files_it_holds(tmp_path, monkeypatch):
    for k in range(6):
        series(tmp_path, prefix=f"s{k}", SeriesDescription=f"s{k}")
    sort_out(str(tmp_path))
    dicom_series._frames.cache_clear()  # As when the folder outgrows it.
    opened, plain = set(), dicom_series.paths.open_binary
    monkeypatch.setattr(dicom_series.paths, "open_binary", lambda path: opened.add(path) or plain(path))
    monkeypatch.setattr(dicom_series.paths, "names_in", pytest.fail)
    assert (Scan(f"{tmp_path}/s3.series").read()[..., 0] == VOLUME).all() and len(opened) == 4


def test_no_file_of_another_format_is_opened_in_the_search_for_slices():
    others = [one for format in known.FORMATS.values() if format.name != "dicom" for one in format.endings]
    assert [ending for ending in others if not dicom_series._OTHER_FORMAT.search(f"a{ending}")] == []


def as_pydicom_reads(path):
    """Its stored values in their units, or None."""
    try:
        dataset = pydicom.dcmread(path, force=True)
        values = dataset.pixel_array
    except Exception:
        return None
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        colours = pydicom.pixels.apply_color_lut(values, dataset)
        return colours >> 8 * (colours.itemsize - 1)
    return pydicom.pixels.apply_modality_lut(values, dataset) * float(dataset.get("DoseGridScaling", 1))


def test_pydicoms_own_files_are_read_as_it_reads_them():
    read = 0
    for path in sorted((Path(pydicom.__file__).parent / "data").glob("*_files/*.dcm")):
        if (expected := as_pydicom_reads(path)) is not None:
            np.testing.assert_allclose(
                Scan(str(path)).read().ravel(), expected.ravel(), 1e-6, err_msg=path.name
            )
            read += 1
    assert read > 50


def test_nibabels_own_files_are_read_as_it_reads_them_or_refused_as_what_they_are():
    folder, read = Path(nibabel.__file__).parent / "tests/data", 0
    for path in sorted(file for file in folder.iterdir() if file.is_file()):
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = np.asarray(nibabel.load(path).dataobj)
        except Exception:
            continue
        try:
            found = Scan(str(path)).read()
        except UserError as error:
            assert "damaged" not in str(error), path.name
            continue
        expected = np.moveaxis(expected.reshape(*expected.shape[:3], -1), 2, 0)
        present = ~np.ma.getmaskarray(found)
        np.testing.assert_allclose(
            found.data[present] if np.ma.is_masked(found) else found[present], expected[present], 1e-6
        )
        read += 1
    assert read >= 5
