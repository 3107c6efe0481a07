"""DICOM files and series, through pydicom. An output is a new series, marked as derived and synthetic."""

import functools
import math
from typing import IO, Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats import dicom_series
from bbdm_jax.formats.dicom_series import Frame
from bbdm_jax.formats.format import (
    PATIENT,
    Begin,
    Format,
    Geometry,
    Header,
    Opened,
    Reading,
    Region,
    Values,
    library,
)
from bbdm_jax.formats.pixels import squeezed

_CLASSES = {"CT": "1.2.840.10008.5.1.4.1.1.2", "MR": "1.2.840.10008.5.1.4.1.1.4"}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("AccessionNumber", "ReferringPhysicianName"),
)
_KEPT = (
    *("StudyInstanceUID", "StudyDescription", "FrameOfReferenceUID", "PositionReferenceIndicator"),
    *("PatientPosition", "PatientOrientation", "BodyPartExamined", "Laterality", "ImagePositionPatient"),
    *("ImageOrientationPatient", "PixelSpacing", "ImagerPixelSpacing", "SliceThickness", "SliceLocation"),
)
"""Who and where. Nothing is kept of how the source was acquired, since none of that is true of an output."""
_OF_MODALITY: dict[str, dict[str, Any]] = {
    "CT": {"KVP": None, "AcquisitionNumber": None},
    "MR": {
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "ScanOptions": None,
        "MRAcquisitionType": None,
        **dict.fromkeys(("RepetitionTime", "EchoTime", "EchoTrainLength")),
    },
    "OT": {"ConversionType": "SYN"},
}


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    pydicom = library("pydicom", "dicom", path)
    frames = [frame for one in dicom_series.files_at(path) or [path] for frame in dicom_series.frames_of(one)]
    if not frames:
        raise UserError(f"{path} is a damaged DICOM file, or one that is no image. Replace or remove it.")
    frames, affine = dicom_series.in_order(frames, path)
    tags, scales = frames[0].tags, np.array([_rescaling(frame) for frame in frames])
    dtype, channels = _stored_type(tags), int(tags.get("SamplesPerPixel", 1))
    if tags.get("PhotometricInterpretation") == "PALETTE COLOR":
        raise UserError(f"{path} is a DICOM image with a palette. Save it as RGB.")
    if (scales != (1, 0)).any():
        dtype = np.dtype(np.int32 if dtype.itemsize <= 2 and (scales % 1 == 0).all() else np.float32)
    dataset_of = functools.lru_cache(1)(functools.partial(dicom_series.read_file, pixels=True))

    def plane(frame: Frame) -> np.ndarray:
        dataset = dataset_of(frame.path)
        decoder = pydicom.pixels.get_decoder(syntax := dataset.file_meta.TransferSyntaxUID)
        if not decoder.is_available:
            raise UserError(
                f"{frame.path} is compressed as {syntax.name}. Install the `dicom` extra, or else one of: "
                + "; ".join(decoder.missing_dependencies)
            )
        try:
            return in_units(np.atleast_3d(pydicom.pixels.pixel_array(dataset, index=frame.number)), frame)
        except Exception as error:
            reason = str(error).split("\n")[0]
            raise UserError(
                f"{frame.path} is a truncated or damaged DICOM file ({reason}). Replace or remove it."
            ) from error

    def in_units(stored: Any, frame: Frame) -> np.ndarray:
        slope, intercept = _rescaling(frame)
        if frame.tags.get("PhotometricInterpretation") == "MONOCHROME1" and dtype.kind == "u":
            stored = 2 ** frame.tags["BitsStored"] - 1 - stored  # Its 0 is white.
        return np.asarray(stored * np.float64(slope) + intercept).astype(dtype)

    def read(region: Region) -> np.ndarray:
        return np.stack([plane(frame)[region[1:]] for frame in frames[region[0]]])

    kept = [{key: frame.tags[key] for key in (*_REQUIRED, *_KEPT) if key in frame.tags} for frame in frames]
    space = "" if affine is None else PATIENT
    geometry = Geometry(np.eye(4) if affine is None else affine, space, kept, repr(kept).encode())
    padding = tags.get("PixelPaddingValue")
    nodata = float(in_units(padding, frames[0])) if isinstance(padding, int) else None
    shape = len(frames), int(tags["Rows"]), int(tags["Columns"]), channels
    modality = str(tags.get("Modality") or "")
    return Header(shape, dtype, len(frames) > 1, geometry, nodata, "slices", modality=modality), read


def _rescaling(frame: Frame) -> tuple[float, float]:
    slope = frame.tags.get("RescaleSlope") or frame.tags.get("DoseGridScaling") or 1
    return float(slope), float(frame.tags.get("RescaleIntercept") or 0)


def _stored_type(tags: dict[str, Any]) -> np.dtype:
    size = max(int(tags["BitsAllocated"]) // 8, 1)
    return np.dtype(("ui"[tags["PixelRepresentation"]] if "PixelRepresentation" in tags else "f") + str(size))


def _members(like: Header, channels: int) -> list[str]:
    return [f"/slice_{z:04d}.dcm" for z in range(like.shape[0])] if like.is_stack else [".dcm"]


def _write(values: Values, like: Header, begin: Begin) -> None:
    assert like.geometry
    pydicom, channels = library("pydicom", "dicom", "DICOM"), values.shape[-1]
    if channels > 1 and (channels, values.dtype) != (3, np.uint8):
        raise UserError(
            f"DICOM cannot hold outputs of {channels} {values.dtype} channels. Convert the inputs to NIfTI."
        )
    modality = like.modality if like.modality in _CLASSES and channels == 1 else "OT"
    dtype, slope, intercept, padding = _storage(values, like.nodata, modality)
    new_uid = functools.partial(pydicom.uid.generate_uid, prefix=None)
    series = dict.fromkeys(_REQUIRED) | _OF_MODALITY[modality]
    series |= {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": _CLASSES.get(modality, _SECONDARY_CAPTURE),
        "Modality": modality,
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL" if modality == "CT" else "OTHER", "SYNTHETIC"],
        "SeriesDescription": "Synthetic, not acquired (bbdm-jax)",
        "DerivationDescription": "Synthesised by a neural network from another series",
        "Manufacturer": "bbdm-jax",
        "SeriesNumber": 9001,
        **{
            keyword: new_uid() for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
        },
    }
    if channels == 1:
        series |= {"RescaleSlope": f"{slope:.9g}", "RescaleIntercept": f"{intercept:.9g}"}
        series["RescaleType"] = "HU" if modality == "CT" else "US"
    for z, kept in enumerate(like.geometry.native):
        dataset, plane = pydicom.Dataset(), values[z]
        own = {keyword: value for keyword, value in kept.items() if value not in (None, "")}
        dataset.update(series | own | {"InstanceNumber": z + 1})
        stored = np.rint((plane.astype(np.float64) - intercept) / slope)
        if padding is not None:
            stored[_is_nodata(plane, like.nodata)] = padding
            dataset.add_new("PixelPaddingValue", "SS" if dtype.kind == "i" else "US", padding)
        colours = "RGB" if channels == 3 else "MONOCHROME2"
        dataset.set_pixel_data(squeezed(stored.astype(dtype)), colours, 8 * dtype.itemsize)
        dataset.SOPInstanceUID = new_uid()
        with begin(z) as file:
            dataset.save_as(file, enforce_file_format=True)


def _is_nodata(plane: np.ndarray, nodata: float | None) -> np.ndarray:
    return np.isnan(plane) | (plane == nodata)


def _storage(
    values: Values, nodata: float | None, modality: str
) -> tuple[np.dtype, float, float, int | None]:
    """The stored type, slope, intercept and padding. What 16-bit integers cannot hold is rounded to fit."""
    if values.shape[-1] > 1 or (values.dtype == np.uint8 and modality == "OT" and nodata is None):
        return np.dtype(np.uint8), 1, 0, None
    low, high = math.inf, -math.inf
    for plane in (values[z] for z in range(values.shape[0])):
        if (present := plane[~_is_nodata(plane, nodata)]).size:
            low, high = min(low, float(present.min())), max(high, float(present.max()))
    for dtype, padding in ((np.dtype(np.int16), -32768), (np.dtype(np.uint16), 65535)):
        limits = np.iinfo(dtype)
        fits = limits.min <= low and high <= limits.max and (nodata is None or padding not in (low, high))
        if low > high or (fits and values.dtype.kind != "f"):
            return dtype, 1, 0, None if nodata is None else padding
    slope, middle = (float(f"{number:.9g}") for number in ((high - low) / 65000 or 1, (high + low) / 2))
    return np.dtype(np.int16), slope, middle, None if nodata is None else -32768


FORMATS = [
    Format(
        "dicom",
        "DICOM",
        (".dcm", ".dicom", ".ima", dicom_series.ENDING),
        dicom_series.recognises,
        _open,
        _write,
        dicom_series.files_at,
        _members,
        medical=True,
        alone=False,
        declares_nodata=True,
        since=2,
    )
]
