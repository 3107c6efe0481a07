"""The scans under a folder: files, DICOM series and OME-Zarr images."""

import collections
import posixpath
import re

from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import dicom_series, itk, known, tiff, zarr
from bbdm_jax.system import paths
from bbdm_jax.system.readings import LATEST_READING

_DICOM, _ARRAYS = known.FORMATS["dicom"], ("npz", "hdf5", "mat")
_SIDECAR = re.compile(r"(?i)(\.(aux\.xml|tfw|tiff?w|wld|j2w|rpb|companion\.ome|ome\.xml)|zarr\.json)$")
_GDAL_SIDECARS = (".ovr", ".msk")  # TIFFs, named after the whole name of the file that they belong to.
_OPTIONAL_SINCE = 4
"""Earlier readings passed over the formats from this one on, so a folder that holds one must still work."""


def list_scans(folder: str, what: str = "the path", version: int = LATEST_READING) -> list[str]:
    """Relative paths of the scans under `folder`; says which other files were passed over."""
    if not paths.is_folder(folder):
        raise UserError(f"{folder} is not a folder. Check {what}.")
    scans, others = sort_out(folder, version)
    warn_of(others, folder)
    if not scans:
        raise UserError(f"{folder} holds no images. Put {known.TITLES} files in it, or check {what}.")
    return scans


def warn_of(others: list[str], folder: str) -> None:
    if others:
        log.warning(
            f"Passing over {len(others)} file(s) in {folder} that are not taken as images:{listed(others, 3)}"
        )


def sort_out(folder: str, version: int = LATEST_READING, deep: bool = True) -> tuple[list[str], list[str]]:
    """The scans and the other files, as `data.reading=version` knows them.

    A file named like a scan always counts, so that a damaged one is reported and not dropped. But files of
    arrays, originals beside their exports, and newer formats count only where there are no other scans.
    """

    def is_image(path: str, names: set[str]) -> bool:
        return version > 1 and not names.isdisjoint(zarr.MARKERS) and not zarr.collection_at(path)

    scans, spare, others = list[str](), list[str](), list[str]()
    slices = collections.defaultdict(list)
    found = set(paths.walk(folder, is_image) if deep else paths.names_in(folder))
    found -= {name + ending for name in found for ending in _GDAL_SIDECARS}
    names = sorted(name for name in found if not _SIDECAR.search(name))
    stems = collections.Counter(map(known.stem, names))
    for name in names:
        format = known.by_name(name) or known.by_content(f"{folder}/{name}")
        if format and format.since >= _OPTIONAL_SINCE:
            is_spare = format.since > version or format.name in _ARRAYS or stems[known.stem(name)] > 1
            (spare if is_spare else scans).append(name)
        elif not format or format.since > version:
            others += [] if version > 1 and name.lower().endswith(itk.COMPANIONS) else [name]
        elif format is _DICOM:
            slices[posixpath.dirname(name)].append(f"{folder}/{name}")
        elif not (version > 1 and ".ome.tif" in name.lower() and tiff.continues_a_set(f"{folder}/{name}")):
            scans.append(name)
    for inside, files in slices.items():
        series, alone, no_images = dicom_series.index(f"{folder}/{inside}".rstrip("/"), files)
        if inside and len(series) == 1 and not alone:
            scans.append(inside)
        else:
            scans += [posixpath.join(inside, label + dicom_series.ENDING) for label in series]
            scans += [file[len(folder) + 1 :] for file in alone]
        others += [file[len(folder) + 1 :] for file in no_images]
    return (sorted(scans), others + spare) if scans else (sorted(spare), others)
