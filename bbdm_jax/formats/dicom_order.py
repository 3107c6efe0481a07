"""Sorts a DICOM scan's frames by time, slice and channel, and computes its geometry."""

import collections
from typing import NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.dicom_series import Frame
from bbdm_jax.formats.format import FROM_LPS, PATIENT, Geometry

_SAME = 1e-3  # Millimetres.
_UNEVEN = 0.1  # Of the distance between slices.
_CHANNEL_NUMBERS = "EchoTime EffectiveEchoTime EchoNumbers InversionTime DiffusionBValue"
_CHANNEL_WORDS = "ComplexImageComponent FrameType ImageType ReferencedSegmentNumber"
_TIMES = """TemporalPositionIndex TemporalPositionIdentifier TriggerTime NominalCardiacTriggerDelayTime
    FrameReferenceTime AcquisitionNumber InstanceNumber"""


class Order(NamedTuple):
    """`slices` has each slice's frames, one for each channel. The other fields are a `Header`'s."""

    slices: list[list[Frame]]
    geometry: Geometry
    period: int = 0
    guess: str = ""


def in_order(frames: list[Frame], path: str) -> Order:
    """Sort along the slice normal. Frames at one position are channels (echoes, say) or time points."""
    if not all(frame.has_place for frame in frames):
        tags = frames[0].tags
        spacing = map(float, tags.get("PixelSpacing") or tags.get("ImagerPixelSpacing") or (0, 0))
        return Order([[frame] for frame in frames], Geometry(np.eye(4), "", None, b"", (0, *spacing)))
    places = _by_place(frames, path)
    geometry = _geometry([own[0] for own in places])
    if len(places) == len(frames):
        return Order(places, geometry, guess=f"{geometry.irregular[0]}." if geometry.irregular else "")
    volumes = _by_time_and_channel(places, path)
    slices = [own for volume in volumes for own in volume]
    counts = f"{len(volumes)} time point(s) of {len(slices[0])} channel(s)"
    period = len(places) if len(volumes) > 1 else 0
    return Order(slices, geometry, period, f"has several frames in each place. They are taken as {counts}.")


def _by_place(frames: list[Frame], path: str) -> list[list[Frame]]:
    for keyword in ("ImageOrientationPatient", "PixelSpacing", "Rows", "Columns"):
        values = np.array([frame.tags.get(keyword) or 0 for frame in frames], float)
        if np.ptp(values, axis=0).max() > _SAME:
            raise UserError(f"The slices of {path} differ in {keyword}. Move those that do not belong away.")
    normal = frames[0].directions[2]
    frames = sorted(frames, key=lambda frame: frame.position @ normal)
    gaps = np.diff([frame.position @ normal for frame in frames], prepend=-np.inf)
    starts = np.flatnonzero(gaps >= _SAME)
    return [frames[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _by_time_and_channel(places: list[list[Frame]], path: str) -> list[list[list[Frame]]]:
    """Frames by time, slice and channel."""

    def numbers(frame: Frame, keywords: str) -> list[float]:
        return [float(np.ravel(frame.tags.get(keyword) or 0)[0]) for keyword in keywords.split()]

    cells = collections.defaultdict(list)
    for z, own in enumerate(places):
        if len({(frame.tags.get("SOPInstanceUID", frame.path), frame.number) for frame in own}) < len(own):
            raise UserError(f"{own[0].path} and {own[1].path} are copies of one slice. Remove the copies.")
        for frame in sorted(own, key=lambda frame: (*numbers(frame, _TIMES), frame.number)):
            words = (str(frame.tags.get(keyword)) for keyword in _CHANNEL_WORDS.split())
            cells[z, (*numbers(frame, _CHANNEL_NUMBERS), *words)].append(frame)
    channels, counts = sorted({channel for _, channel in cells}), {len(own) for own in cells.values()}
    if len(counts) > 1 or len(cells) < len(places) * len(channels):
        raise UserError(
            f"{path} has several frames in some places, as echoes or time points are, but they make no whole "
            "volumes. Add those that are missing, or convert it to NIfTI, as dcm2niix does."
        )
    return [[[cells[z, c][t] for c in channels] for z in range(len(places))] for t in range(counts.pop())]


def _geometry(frames: list[Frame]) -> Geometry:
    """The geometry of sorted frames, one for each slice."""
    tags, (across, down, normal) = frames[0].tags, frames[0].directions
    spacing = np.array(tags.get("PixelSpacing") or (1, 1), float)
    positions = np.array([frame.position for frame in frames])
    step, irregular = normal * float(tags.get("SliceThickness") or 1), None
    if len(frames) > 1:
        step, gaps = (positions[-1] - positions[0]) / (len(frames) - 1), np.diff(positions @ normal)
        if np.abs(np.diff(positions, axis=0) - step).max() > _UNEVEN * np.linalg.norm(step):
            widest = frames[gaps.argmax()].path
            uneven = f"has slices {gaps.min():g} to {gaps.max():g} mm apart, most widely after {widest}"
            irregular = f"{uneven}. Add any that are missing, or resample it evenly", positions
    affine = np.eye(4)
    affine[:3] = np.transpose([step, down * spacing[0], across * spacing[1], positions[0]])
    sizes, frame = (float(np.linalg.norm(step)), *spacing), str(tags.get("FrameOfReferenceUID") or "")
    return Geometry(FROM_LPS @ affine, PATIENT, None, b"", sizes, frame, irregular)
