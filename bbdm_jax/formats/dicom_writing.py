"""A DICOM output: a new series beside its source, marked as derived and synthetic."""

import functools
import math
from typing import Any

import numpy as np

from bbdm_jax.formats.format import FROM_LPS, Begin, Geometry, Header, Values, Zoom, library
from bbdm_jax.formats.pixels import squeezed

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_CLASSES = {
    "CT": "2",
    "MR": "4",
    "OT": "7",
    "clip of 8 bits": "7.2",
    "clip of 16 bits": "7.3",
    "RGB clip": "7.4",
}
_REQUIRED = "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber"
_REQUIRED += " ReferringPhysicianName"
KEPT = f"""{_REQUIRED} IssuerOfPatientID PatientIdentityRemoved DeidentificationMethod StudyInstanceUID
    StudyDescription FrameOfReferenceUID PositionReferenceIndicator PatientPosition PatientOrientation
    BodyPartExamined Laterality ImagePositionPatient ImageOrientationPatient PixelSpacing ImagerPixelSpacing
    SliceThickness SliceLocation FrameTime FrameTimeVector CineRate TriggerTime""".split()
"""The patient, study and position tags that an output copies. Acquisition tags would be untrue of it."""
_OF_MODALITY: dict[str, dict[str, Any]] = {
    "CT": {"KVP": None, "AcquisitionNumber": None},
    "MR": {"ScanningSequence": "RM", "SequenceVariant": "NONE"}
    | dict.fromkeys(("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength")),
    "OT": {"ConversionType": "SYN"},
}


def holds(dtype: np.dtype, channels: int) -> bool:
    return channels == 1 or (channels, dtype) == (3, np.uint8)


def members(like: Header, channels: int) -> list[str]:
    """A file for each slice. Frames without a position, as in an ultrasound clip, share one file."""
    is_series = like.is_stack and like.geometry and like.geometry.space
    return [f"/slice_{z:04d}.dcm" for z in range(like.shape[0])] if is_series else [".dcm"]


def write(values: Values, like: Header, begin: Begin) -> None:
    """Bounds and spreads are never written as CT or MR, so no planning system takes them for images."""
    assert like.geometry
    pydicom, (depth, _, _, channels), label = library("pydicom", "dicom", "DICOM"), values.shape, like.label
    is_clip = depth > len(members(like, channels))
    modality = like.modality if like.modality in ("CT", "MR") and channels == 1 and label.image else "OT"
    dtype, slope, intercept, padding = _storage(
        values, like.nodata, modality := "OT" if is_clip else modality
    )
    kind = modality if not is_clip else "RGB clip" if channels == 3 else f"clip of {8 * dtype.itemsize} bits"
    new_uid = functools.partial(pydicom.uid.generate_uid, prefix=None)
    series = dict.fromkeys(_REQUIRED.split()) | _OF_MODALITY[modality]
    series |= {
        keyword: new_uid() for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
    }
    series |= {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": _STORAGE + _CLASSES[kind],
        "Modality": modality,
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL" if modality == "CT" else "OTHER", "SYNTHETIC"],
        "SeriesDescription": label.text,
        "DerivationDescription": "Synthesised by a neural network from another series",
        "Manufacturer": "bbdm-jax",
        "SeriesNumber": label.number,
    }
    if channels == 1:
        series |= {"RescaleSlope": f"{slope:.9g}", "RescaleIntercept": f"{intercept:.9g}"}
        series["RescaleType"] = "HU" if modality == "CT" else "US"
    for z, kept in enumerate(like.geometry.native[:1] if is_clip else like.geometry.native):
        dataset, planes = pydicom.Dataset(), values[:] if is_clip else values[z]
        own = {keyword: value for keyword, value in kept.items() if value not in (None, "")}
        dataset.update(series | own | {"InstanceNumber": z + 1})
        if like.period:
            dataset.TemporalPositionIdentifier = z // like.period + 1
        if is_clip and (timing := own.keys() & {"FrameTime", "FrameTimeVector"}):
            dataset.FrameIncrementPointer = min(timing)
        stored = np.rint((planes.astype(np.float64) - intercept) / slope)
        if padding is not None:
            stored[_is_nodata(planes, like.nodata)] = padding
            dataset.add_new("PixelPaddingValue", "SS" if dtype.kind == "i" else "US", padding)
        colours = "RGB" if channels == 3 else "MONOCHROME2"
        dataset.set_pixel_data(squeezed(stored.astype(dtype)), colours, 8 * dtype.itemsize)
        dataset.SOPInstanceUID = new_uid()
        with begin(z) as file:
            dataset.save_as(file, enforce_file_format=True)


def zoom(geometry: Geometry, zoom: Zoom) -> Geometry:
    """Each new slice has the tags of the old one that it lies in, with its own position and sizes."""
    (depth, *_), (through, *in_plane) = zoom.old, zoom.steps
    factors = {"PixelSpacing": in_plane, "ImagerPixelSpacing": in_plane}
    factors |= {"SliceThickness": [through], "FrameTime": [through]}
    dropped = ("SliceLocation", "FrameTimeVector", "CineRate") if through != 1 else ()
    axes = (FROM_LPS @ geometry.affine)[:3, :3].T / np.array(zoom.steps)[:, None]  # Of the old grid.
    slices = []
    for first in range(0, len(geometry.native), depth):
        old = geometry.native[first : first + depth]
        corners = np.array([one["ImagePositionPatient"] for one in old if geometry.space], float)
        gaps = np.gradient(corners, axis=0) if len(corners) > 1 else axes[:1]
        for z in (np.arange(zoom.new[0]) + 0.5) * through - 0.5:
            k = round(z)
            tags = {key: value for key, value in old[k].items() if key not in dropped}
            for key in filter(tags.get, factors):
                tags[key] = (np.array(tags[key], float) * factors[key]).round(9).tolist()
            if geometry.space:
                corner = corners[k] + (z - k) * gaps[k] + zoom.matrix[1:3, 3] @ axes[1:]
                tags["ImagePositionPatient"] = corner.round(6).tolist()
            slices.append(tags)
    if geometry.irregular:
        positions = np.array([one["ImagePositionPatient"] for one in slices[: zoom.new[0]]])
        geometry = geometry._replace(irregular=(geometry.irregular[0], positions))
    return geometry._replace(native=slices)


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
