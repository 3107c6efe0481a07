"""DICOM files and series, through pydicom: their values, in their units."""

import functools
from typing import Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats import dicom_order, dicom_series, dicom_writing
from bbdm_jax.formats.dicom_series import Frame
from bbdm_jax.formats.format import Format, Header, Opened, Region, Source, explained, library

_IN_UNITS = ("CT", "PT", "RTDOSE")  # Modalities whose values mean the same however they are displayed.


def _open(source: Source) -> Opened:
    frames, pixels = _frames_at(source.path), library("pydicom.pixels", "dicom", source.path)
    order, tags = dicom_order.in_order(frames, source.path), frames[0].tags
    old_values = source.reading.legacy.old_values
    is_palette = tags.get("PhotometricInterpretation") == "PALETTE COLOR"
    has_table = not old_values and tags["ModalityLUTSequence"]
    padded = [frame for frame in frames if _padding(frame) and source.reading.nodata == "auto"]
    # If slices have different rescale slopes, no single value can mark padding, so it becomes NaN.
    pads_with_nan = bool(padded) and len(set(map(_rescaling, frames))) > 1
    dtype = np.dtype(
        "u1" if is_palette else "u2" if has_table else "f4" if pads_with_nan else _type_of(frames)
    )
    inverts = (
        dtype.kind == "u" if old_values else (tags.get("Modality") not in _IN_UNITS and "BitsStored" in tags)
    )
    dataset_of = functools.lru_cache(1)(functools.partial(dicom_series.read_file, pixels=True))

    def in_units(stored: Any, frame: Frame) -> np.ndarray:
        if inverts and frame.tags.get("PhotometricInterpretation") == "MONOCHROME1":  # The minimum is white.
            stored = (-1 if frame.tags["PixelRepresentation"] else 2 ** frame.tags["BitsStored"] - 1) - stored
        if has_table:
            return pixels.apply_modality_lut(np.asarray(stored), dataset_of(frame.path)).astype(dtype)
        slope, intercept = _rescaling(frame)
        return np.asarray(stored * np.float64(slope) + intercept).astype(dtype)

    nodata = None
    if padded and not is_palette:
        nodata = np.nan if pads_with_nan else float(in_units(_padding(padded[0])[0], padded[0]))

    def plane(frame: Frame) -> np.ndarray:
        stored = np.atleast_3d(_decoded(pixels, dataset := dataset_of(frame.path), frame))
        if is_palette:
            colours = pixels.apply_color_lut(stored[..., 0], dataset)[..., :3]
            return (colours >> 8 * (colours.itemsize - 1)).astype(np.uint8)
        values = in_units(stored, frame)
        if nodata is not None and (limits := _padding(frame)):
            values[(min(limits) <= stored) & (stored <= max(limits))] = nodata
        return values

    def read(region: Region) -> np.ndarray:
        return np.stack([np.dstack(list(map(plane, own)))[region[1:]] for own in order.slices[region[0]]])

    kept = [{key: own.tags[key] for key in dicom_writing.KEPT if key in own.tags} for own, *_ in order.slices]
    geometry = order.geometry._replace(native=kept, digest=repr(kept).encode())
    channels = len(order.slices[0]) * (3 if is_palette else int(tags.get("SamplesPerPixel", 1)))
    shape, modality = (len(kept), int(tags["Rows"]), int(tags["Columns"]), channels), tags.get("Modality")
    header = Header(shape, dtype, len(kept) > 1, geometry, nodata, "slices", order.period)
    return header._replace(modality=str(modality or ""), guess=order.guess), read


def _frames_at(path: str) -> list[Frame]:
    frames = [frame for one in dicom_series.files_at(path) or [path] for frame in dicom_series.frames_of(one)]
    if not frames:
        raise UserError(f"{path} is a DICOM file that holds no image, such as a report or a plan. Remove it.")
    if "MOSAIC" in str(frames[0].tags.get("ImageType")):
        raise UserError(f"{path} is a Siemens mosaic of slices. Convert it to NIfTI, as dcm2niix does.")
    if len(frames) > 1 and "TotalPixelMatrixRows" in frames[0].tags:
        raise UserError(f"{path} is a whole-slide image in tiles. Convert it to OME-TIFF, as bfconvert does.")
    return frames


def _type_of(frames: list[Frame]) -> str:
    """The stored number type, or one that can hold the rescaled values."""
    tags, scales = frames[0].tags, np.array([_rescaling(frame) for frame in frames])
    size = max(int(tags["BitsAllocated"]) // 8, 1)
    if (scales != (1, 0)).any():
        return "i4" if size <= 2 and (scales % 1 == 0).all() else "f4"
    return ("ui"[tags["PixelRepresentation"]] if "PixelRepresentation" in tags else "f") + str(size)


def _rescaling(frame: Frame) -> tuple[float, float]:
    slope = frame.tags.get("RescaleSlope") or frame.tags.get("DoseGridScaling") or 1
    return float(slope), float(frame.tags.get("RescaleIntercept") or 0)


def _padding(frame: Frame) -> list[int]:
    """The range of stored values that mark padding. The tags' sign may not match the pixels'."""
    given = frame.tags.get("PixelPaddingValue"), frame.tags.get("PixelPaddingRangeLimit")
    ends = np.array([end for end in given if isinstance(end, int)])
    return ends.astype("i2" if frame.tags.get("PixelRepresentation") else "u2").tolist()


def _decoded(pixels: Any, dataset: Any, frame: Frame) -> np.ndarray:
    decoder = pixels.get_decoder(syntax := dataset.file_meta.TransferSyntaxUID)
    try:
        return pixels.pixel_array(dataset, index=frame.number)
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        if decoder.missing_dependencies and (not decoder.is_available or "support" in reason):
            raise UserError(
                f"{frame.path} is compressed as {syntax.name}, which no installed decoder takes. Install the "
                "`dicom` extra, or else one of: " + "; ".join(decoder.missing_dependencies)
            ) from error
        cause = NotImplementedError(f"{syntax.name}: {reason}") if "support" in reason else error
        raise explained(cause, frame.path, "DICOM") from error


FORMATS = [
    Format(
        "dicom",
        "DICOM",
        dicom_series.ENDINGS,
        dicom_series.SIGNATURE,
        _open,
        dicom_writing.write,
        dicom_series.files_at,
        dicom_writing.members,
        dicom_writing.holds,
        dicom_writing.zoom,
        rounds=True,
        medical=True,
        alone=False,
        declares_nodata=True,
    )
]
