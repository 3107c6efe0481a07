"""The scans under a folder: files, DICOM series and OME-Zarr folders."""

import collections
import posixpath

from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import dicom_series, itk, known, zarr
from bbdm_jax.system import paths

_DICOM = known.FORMATS["dicom"]


def list_scans(folder: str, what: str = "the path", version: int = 2) -> list[str]:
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
        log.warning(f"Passing over {len(others)} file(s) in {folder} that are no images:{listed(others, 3)}")


def sort_out(folder: str, version: int = 2, deep: bool = True) -> tuple[list[str], list[str]]:
    """The scans and the other files, as `data.reading=version` knows them.

    A file named like a scan always counts, so that a damaged one is reported and not dropped.
    """
    names = paths.walk(folder, zarr.MARKERS if version > 1 else ()) if deep else paths.names_in(folder)
    scans, others, slices = [], [], collections.defaultdict(list)
    for name in names:
        format = known.by_name(name) or known.by_content(f"{folder}/{name}")
        if not format or format.since > version:
            others += [] if version > 1 and name.lower().endswith(itk.COMPANIONS) else [name]
        elif format is _DICOM:
            slices[posixpath.dirname(name)].append(f"{folder}/{name}")
        else:
            scans.append(name)
    for inside, files in slices.items():
        series, alone, no_images = dicom_series.by_label(files)
        if inside and len(series) == 1 and not alone:
            scans.append(inside)
        else:
            scans += [posixpath.join(inside, label + dicom_series.ENDING) for label in series]
            scans += [file[len(folder) + 1 :] for file in alone]
        others += [file[len(folder) + 1 :] for file in no_images]
    return sorted(scans), others
