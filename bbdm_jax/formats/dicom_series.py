"""Which DICOM files make a series, in what order, and where it lies."""

import collections
import functools
import posixpath
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import FROM_LPS, library, starts_with
from bbdm_jax.system import paths

ENDING = ".series"
"""FOLDER/LABEL.series is no file. It names one of the series that share a folder."""
recognises = starts_with(rb".{128}DICM|\x08\0[\0\x05\x08\x16]\0(UL|CS|UI|.\0\0\0)")
_OTHER_FORMAT = re.compile(
    r"(?i)\.(png|jpe?g|jfif|bmp|webp|gif|tiff?|npy|nii|gz|mha|mhd|nrrd|nhdr|zarr)$"
)  # Such files are not opened to see whether they are slices.
_UNEVEN = 0.1  # Of the distance between slices.


class Frame(NamedTuple):
    """One slice. `tags` has those of the frame itself, above those of its file."""

    path: str
    number: int
    tags: dict[str, Any]


def read_file(path: str, pixels: bool) -> Any:
    pydicom = library("pydicom", "dicom", path)
    with paths.open_binary(path) as file:
        dataset = pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        explicit = dataset.original_encoding[0] is False
        dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" + ".1" * explicit
    return dataset


def frames_of(path: str) -> list[Frame]:
    """None if the file is no image, as a report or a set of contours is not."""
    return _frames(path, paths.stamp(path))


@functools.lru_cache(4096)
def _frames(path: str, stamp: tuple[int, int]) -> list[Frame]:
    def plain(dataset: Any) -> dict[str, Any]:
        return {one.keyword: one.value for one in dataset if one.keyword and one.VR not in ("SQ", "OB", "OW")}

    def within(group: Any) -> dict[str, Any]:
        items = (one.value[0] for one in group if one.VR == "SQ" and one.value and not one.is_private)
        return {keyword: value for item in items for keyword, value in plain(item).items()}

    dataset = read_file(path, pixels=False)
    if "Rows" not in dataset:
        return []
    shared = plain(dataset) | within((dataset.get("SharedFunctionalGroupsSequence") or [()])[0])
    each = dataset.get("PerFrameFunctionalGroupsSequence") or [()]
    count = int(dataset.get("NumberOfFrames") or 1)
    if count > paths.stamp(path)[0]:
        raise ValueError(f"it declares {count:,} frames")
    frames = [Frame(path, k, shared | within(each[k]) if k < len(each) else shared) for k in range(count)]
    return _offset(frames) if count > 1 and shared.get("GridFrameOffsetVector") else frames


def _offset(frames: list[Frame]) -> list[Frame]:
    """A dose's frames, each at its own position. The file gives the first, and offsets along its normal."""
    if not _has_place(first := frames[0]):
        return frames
    offsets = np.array(first.tags["GridFrameOffsetVector"], float)
    positions = _position(first) + np.outer(offsets - offsets[0], np.cross(*_directions(first)))
    return [
        frame._replace(tags=frame.tags | {"ImagePositionPatient": position})
        for frame, position in zip(frames, positions.round(6).tolist(), strict=True)
    ]


def by_label(files: Sequence[str]) -> tuple[dict[str, list[str]], list[str], list[str]]:
    """Of one folder's DICOM files: each series' files, those that stand alone, and non-images."""
    grouped, alone, others = collections.defaultdict(list), [], []
    for path in files:
        try:
            frames = frames_of(path)
        except UserError:
            raise
        except Exception as error:
            raise UserError(f"{path} is a damaged DICOM file ({error}). Replace or remove it.") from error
        if not frames:
            _require_whole(path)
            others.append(path)
        elif len(frames) == 1 and frames[0].tags.get("SeriesInstanceUID") and _has_place(frames[0]):
            grouped[frames[0].tags["SeriesInstanceUID"]].append(frames[0])
        else:
            alone.append(path)
    alone += [frames[0].path for frames in grouped.values() if len(frames) == 1]
    several = [grouped[uid] for uid in sorted(grouped) if len(grouped[uid]) > 1]
    labels = [_label(frames[0]) for frames in several]
    series = {
        label if labels.count(label) == 1 else f"{label}_{labels[:k].count(label) + 1}": [
            f.path for f in frames
        ]
        for k, (label, frames) in enumerate(zip(labels, several, strict=True))
    }
    return series, sorted(alone), others


def _require_whole(path: str) -> None:
    """A slice that ends before its size is told must not pass for a report."""
    dataset = read_file(path, pixels=False)
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    if not kind or "Image" in kind.name:
        raise UserError(f"{path} is a truncated or damaged DICOM file. Replace or remove it.")


def _label(frame: Frame) -> str:
    words = frame.tags.get("SeriesDescription") or frame.tags.get("Modality") or "series"
    return re.sub(r"[^\w-]+", "_", str(words)).strip("_") or "series"


def files_at(path: str) -> list[str] | None:
    """The files of the series that a folder holds, or that a label in it names."""
    folder, name = posixpath.split(path) if path.endswith(ENDING) else (path, "")
    if not paths.is_folder(folder):
        return None
    found = []
    for file in (f"{folder}/{one}" for one in paths.names_in(folder, unless=_OTHER_FORMAT.search)):
        with paths.open_binary(file) as stream:
            found += [file] * bool(recognises(stream.read(132)))
    series, alone, _ = by_label(found)
    if name:
        return series.get(name.removesuffix(ENDING))
    return next(iter(series.values())) if len(series) == 1 and not alone else None


def in_order(frames: list[Frame], path: str) -> tuple[list[Frame], np.ndarray | None]:
    """Along their normal, and the affine from (slice, row, column). It is None if they have no place."""
    if not all(map(_has_place, frames)):
        return frames, None
    tags = frames[0].tags
    across, down = _directions(frames[0])
    normal, spacing = np.cross(across, down), np.array(tags.get("PixelSpacing") or (1, 1), float)
    frames = sorted(frames, key=lambda frame: _position(frame) @ normal)
    for keyword in ("ImageOrientationPatient", "PixelSpacing", "Rows", "Columns"):
        values = np.array([frame.tags.get(keyword, 0) for frame in frames], float)
        if np.ptp(values, axis=0).max() > 1e-3:
            raise UserError(f"The slices of {path} differ in {keyword}. Move those that do not belong away.")
    positions = np.array([_position(frame) for frame in frames])
    step = normal * float(tags.get("SliceThickness") or 1)
    if len(frames) > 1:
        step, gaps = (positions[-1] - positions[0]) / (len(frames) - 1), np.diff(positions @ normal)
        if gaps.min() < 1e-3:
            raise UserError(
                f"Several slices of {path} lie in one place, as echoes or time points do. "
                "Put each volume in a folder of its own."
            )
        if np.abs(np.diff(positions, axis=0) - step).max() > _UNEVEN * np.linalg.norm(step):
            raise UserError(
                f"The slices of {path} are {gaps.min():g} to {gaps.max():g} mm apart, most widely after "
                f"{frames[gaps.argmax()].path}. Add those that are missing, or resample the series evenly."
            )
    affine = np.eye(4)
    affine[:3] = np.transpose([step, down * spacing[0], across * spacing[1], positions[0]])
    return frames, FROM_LPS @ affine


def _has_place(frame: Frame) -> bool:
    return bool(frame.tags.get("ImagePositionPatient") and frame.tags.get("ImageOrientationPatient"))


def _directions(frame: Frame) -> np.ndarray:
    """Along a row, and down a column."""
    return np.reshape(np.array(frame.tags["ImageOrientationPatient"], float), (2, 3))


def _position(frame: Frame) -> np.ndarray:
    return np.array(frame.tags["ImagePositionPatient"], float)
