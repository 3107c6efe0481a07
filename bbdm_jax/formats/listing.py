"""The scans under a folder: files, DICOM series and OME-Zarr images."""

import collections
import posixpath
import re

from bbdm_jax.compat.readings import CURRENT, Legacy
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import dicom_series, itk, known, tiff, zarr
from bbdm_jax.system import paths

_DICOM, _ARRAYS = known.FORMATS["dicom"], ("npz", "hdf5", "mat")
_SIDECAR = re.compile(r"(?i)(\.(aux\.xml|tfw|tiff?w|wld|j2w|rpb|companion\.ome|ome\.xml)|zarr\.json)$")
_GDAL_SIDECARS = (".ovr", ".msk")  # TIFFs, named after the whole name of the file that they belong to.


def list_scans(folder: str, what: str = "the path", legacy: Legacy = CURRENT) -> list[str]:
    """Relative paths of the scans under `folder`; says which other files were passed over."""
    if not paths.is_folder(folder):
        raise UserError(f"{folder} is not a folder. Check {what}.")
    scans, others = sort_out(folder, legacy)
    warn_of(others, folder)
    if not scans:
        raise UserError(f"{folder} holds no images. Put {known.TITLES} files in it, or check {what}.")
    return scans


def warn_of(others: list[str], folder: str) -> None:
    if others:
        log.warning(
            f"Passing over {len(others)} file(s) in {folder} that are not taken as images:{listed(others, 3)}"
        )


def walk(folder: str, legacy: Legacy = CURRENT) -> list[str]:
    """The relative paths of all files. An OME-Zarr image counts as one."""

    def is_image(path: str, names: set[str]) -> bool:
        return not (legacy.single_files or names.isdisjoint(zarr.MARKERS) or zarr.collection_at(path))

    return paths.walk(folder, is_image)


def sort_out(folder: str, legacy: Legacy = CURRENT, deep: bool = True) -> tuple[list[str], list[str]]:
    """The scans and the other files.

    A file named like a scan always counts, so that a damaged one is reported and not dropped. But files of
    arrays, and instruments' originals beside their exports, count only where there are no other scans.
    """
    scans, spare, others = list[str](), list[str](), list[str]()
    slices = collections.defaultdict(list)
    found = set(walk(folder, legacy) if deep else paths.names_in(folder))
    found -= {name + ending for name in found for ending in _GDAL_SIDECARS}
    found -= {paths.INPUTS}
    names = sorted(name for name in found if not _SIDECAR.search(name))
    stems = collections.Counter(map(known.stem, names))
    for name in names:
        format = known.by_name(name) or known.by_content(f"{folder}/{name}")
        is_unknown = not format or format.name in legacy.unknown_formats
        if format and format.optional:
            is_spare = is_unknown or format.name in _ARRAYS or stems[known.stem(name)] > 1
            (spare if is_spare else scans).append(name)
        elif is_unknown:
            others += [name] if legacy.single_files or not name.lower().endswith(itk.COMPANIONS) else []
        elif format is _DICOM:
            slices[posixpath.dirname(name)].append(f"{folder}/{name}")
        elif legacy.single_files or not (
            ".ome.tif" in name.lower() and tiff.continues_a_set(f"{folder}/{name}")
        ):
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
