"""DICOM files as frames, and which files of a folder make a series."""

import collections
import contextlib
import functools
import itertools
import posixpath
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import explained, library
from bbdm_jax.system import paths

ENDING = ".series"
"""FOLDER/LABEL.series is not a real file. It names one of several series in the same folder."""
ENDINGS = (".dcm", ".dicom", ".ima", ENDING)
SIGNATURE = rb".{128}DICM|\x08\0[\0\x05\x08\x16]\0(UL|CS|UI|.\0\0\0)|\0\x08\0[\0\x05\x08\x16](UL|CS|UI)"
_LISTED = (
    *("Rows", "BitsAllocated", "NumberOfFrames", "ImagePositionPatient", "ImageOrientationPatient"),
    *("SeriesInstanceUID", "SeriesDescription", "Modality"),
)
_VITAL_GROUPS = (0x0020, 0x0028, 0x3004)  # Of the tags that give a place, a number type or a scale.
_OTHER_FORMAT = re.compile(
    r"(?i)\.(png|jpe?g|jfif|bmp|webp|gif|tiff?|jp2|j2k|np[yz]|nii|gz|mh[ad]|nrrd|nhdr|zarr|czi|nd2|lif|mrcs?"
    r"|h5|hdf5|mat)$"
)
"""Such files are not opened to see whether they are slices."""


class Frame(NamedTuple):
    """One slice. Per-frame tags override the file's shared tags."""

    path: str
    number: int
    tags: dict[str, Any]

    @property
    def has_place(self) -> bool:
        return bool(self.tags.get("ImagePositionPatient") and self.tags.get("ImageOrientationPatient"))

    @property
    def position(self) -> np.ndarray:
        return np.array(self.tags["ImagePositionPatient"], float)

    @property
    def directions(self) -> np.ndarray:
        """Along a row, down a column, and their normal."""
        across, down = np.reshape(np.array(self.tags["ImageOrientationPatient"], float), (2, 3))
        return np.array([across, down, np.cross(across, down)])


class Folder(NamedTuple):
    """A folder's DICOM files: series by label, single images, and files without an image."""

    series: dict[str, list[str]]
    alone: list[str]
    others: list[str]


_FOLDERS: dict[str, tuple[object, Folder]] = {}


def read_file(path: str, pixels: bool) -> Any:
    pydicom = library("pydicom", "dicom", path)
    with paths.open_binary(path) as file:
        dataset = pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        variant = "" if implicit else ".1" if little else ".2"
        dataset.file_meta.TransferSyntaxUID = f"1.2.840.10008.1.2{variant}"
    return dataset


@contextlib.contextmanager
def _errors_naming(path: str) -> Iterator[None]:
    """Report any error as being in this file, not in the whole series."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise explained(error, path, "DICOM") from error


def frames_of(path: str) -> list[Frame]:
    """The file's frames. It is empty for a file without an image, such as a report or a structure set."""
    with _errors_naming(path):
        return _frames(path, paths.stamp(path))


def _tags(dataset: Any, sequences: bool) -> dict[str, Any]:
    """The standard's plain elements, or those in the first item of each of its sequences."""
    found: dict[str, Any] = {}
    # Iterating over the dataset itself would decode private elements, which are often malformed.
    for tag in [tag for tag in list(dataset.keys()) if not tag.is_private]:
        try:
            element = dataset[tag]
        except Exception:
            if tag.group in _VITAL_GROUPS:
                raise
            continue
        if sequences and element.VR == "SQ" and element.value:
            found |= _tags(element.value[0], False)
        elif not sequences and element.keyword and element.VR not in ("SQ", "OB", "OW"):
            found[element.keyword] = element.value
    return found


@functools.lru_cache(4096)
def _frames(path: str, stamp: tuple[int, int]) -> list[Frame]:
    dataset = read_file(path, pixels=False)
    if "Rows" not in dataset or "BitsAllocated" not in dataset:
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        if not dataset or (kind and "Image" in kind.name):  # A truncated image, not a report.
            raise EOFError("it has no image size")
        return []
    shared = _tags(dataset, False) | {"ModalityLUTSequence": "ModalityLUTSequence" in dataset}
    shared |= _tags((dataset.get("SharedFunctionalGroupsSequence") or [{}])[0], True)
    if "RECON" in str(shared.get("ImageType")) and shared.get("SpacingBetweenSlices"):
        # Nuclear medicine stores a tomogram's position in the detector sequence.
        shared = _tags((dataset.get("DetectorInformationSequence") or [{}])[0], False) | shared
    if (count := int(dataset.get("NumberOfFrames") or 1)) > stamp[0]:
        raise ValueError(f"it declares {count:,} frames")
    each = [_tags(group, True) for group in dataset.get("PerFrameFunctionalGroupsSequence") or []]
    frames = [Frame(path, k, shared | each[k] if k < len(each) else shared) for k in range(count)]
    return frames if each or count == 1 or not frames[0].has_place else _offset(frames)


def _offset(frames: list[Frame]) -> list[Frame]:
    """A dose or a tomogram gives its first frame's position, and the others' offsets along the normal."""
    first, tags = frames[0], frames[0].tags
    step = 0 if tags.get("FrameTime") else float(tags.get("SpacingBetweenSlices") or 0)
    evenly = step * np.array(tags.get("SliceVector") or range(len(frames)))
    offsets = np.array(tags.get("GridFrameOffsetVector") or evenly, float)
    positions = first.position + np.outer(offsets - offsets[0], first.directions[2])
    return [
        frame._replace(tags=tags | {"ImagePositionPatient": position})
        for frame, position in zip(frames, positions.round(6).tolist(), strict=True)
    ]


@functools.cache
def _series_of(path: str, stamp: tuple[int, int]) -> tuple[str, str] | None:
    """A file's series UID and label: empty strings for a single image, and None if it has no image."""
    with _errors_naming(path):
        dataset = read_file(path, pixels=False)
        tags = {keyword: dataset.get(keyword) for keyword in _LISTED}  # Few, as decoding a tag is slow.
    is_plain = tags["Rows"] and tags["BitsAllocated"] and not tags["NumberOfFrames"]
    frames = [Frame(path, 0, tags)] if is_plain else frames_of(path)
    if len(frames) != 1 or not frames[0].has_place:
        return ("", "") if frames else None
    label = re.sub(r"[^\w-]+", "_", str(tags["SeriesDescription"] or tags["Modality"] or "")).strip("_")
    return str(tags["SeriesInstanceUID"] or ""), label or "series"


def _is_dicom(path: str) -> bool:
    if path.lower().endswith(ENDINGS):
        return True
    with paths.open_binary(path) as file:
        return bool(re.match(SIGNATURE, file.read(132), re.DOTALL))


def index(folder: str, files: list[str] | None = None) -> Folder:
    """Sort a folder's DICOM files into series. It is cached until the folder changes or `files` are given."""
    stamp = None if paths.is_remote(folder) else paths.stamp(folder)
    if files is None and folder in _FOLDERS and _FOLDERS[folder][0] == stamp:
        return _FOLDERS[folder][1]
    if files is None:
        names = paths.names_in(folder, unless=_OTHER_FORMAT.search)
        files = [path for name in names if _is_dicom(path := f"{folder}/{name}")]
    _FOLDERS[folder] = stamp, _grouped(files)
    return _FOLDERS[folder][1]


def _grouped(files: list[str]) -> Folder:
    by_uid, labels, others = collections.defaultdict(list), dict[str, str](), []
    for path in files:
        if found := _series_of(path, paths.stamp(path)):
            by_uid[found[0]].append(path)
            labels.setdefault(*found)
        else:
            others.append(path)
    alone = by_uid.pop("", []) + [own[0] for own in by_uid.values() if len(own) == 1]
    uids = sorted(uid for uid, own in by_uid.items() if len(own) > 1)
    counts, series = collections.Counter(labels[uid] for uid in uids), dict[str, list[str]]()
    for uid in uids:  # Series with the same label get the first free numbers.
        numbered = (f"{labels[uid]}_{k}" for k in itertools.count(1))
        free = (name for name in numbered if name not in series and counts[name] != 1)
        series[labels[uid] if counts[labels[uid]] == 1 else next(free)] = by_uid[uid]
    return Folder(series, sorted(alone), others)


def files_at(path: str) -> list[str] | None:
    """The files of the series that a folder holds, or that a label in it names."""
    folder, name = posixpath.split(path) if path.endswith(ENDING) else (path, "")
    if not paths.is_folder(folder):
        return None
    series, alone, _ = index(folder)
    if name:
        return series.get(name.removesuffix(ENDING))
    return next(iter(series.values())) if len(series) == 1 and not alone else None
