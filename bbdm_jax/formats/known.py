"""The table of formats: detecting a file's format, and choosing one for outputs."""

import contextlib
import importlib
import re
import zlib
from collections.abc import Iterable
from typing import IO

import numpy as np

from bbdm_jax.formats.format import Format
from bbdm_jax.system import paths

_MODULES = ("pictures", "tiff", "geo", "arrays", "nifti", "dicom", "itk", "zarr", "microscopes")

FORMATS: dict[str, Format] = {
    one.name: one for name in _MODULES for one in importlib.import_module(f"bbdm_jax.formats.{name}").FORMATS
}
PICTURE, ANY_IMAGE, LOSSY, ARRAY = FORMATS["png"], FORMATS["tiff"], FORMATS["jpeg"], FORMATS["npy"]
TITLES = " or ".join(", ".join(one.title for one in FORMATS.values()).rsplit(", ", 1))

_BY_ENDING = {ending: one for one in FORMATS.values() for ending in one.endings}
_KNOWN_ENDING = re.compile(f"({'|'.join(map(re.escape, _BY_ENDING))})$", re.IGNORECASE | re.ASCII)
_OTHER_ENDING = re.compile(r"(?<=[^/])\.[A-Za-z]{1,4}$")
_KNOWN_BY_NAME = {("nd2", "jpeg2000"), ("mrc", None), ("mat", None), ("hdf5", None)}
"""(format by name, format by content) where the name wins. Early ND2 files look like JPEG 2000."""
_CONTAINERS = "|".join(re.escape(ending) for ending, one in _BY_ENDING.items() if one.container)
_MEMBER = re.compile(f"(.*(?:{_CONTAINERS}))/(.+)", re.IGNORECASE | re.DOTALL)


def stem(path: str) -> str:
    """`path` without its extension. Other dots stay: "scan.001" has no extension."""
    match = _KNOWN_ENDING.search(path) or _OTHER_ENDING.search(path)
    return path[: match.start()] if match else path


def by_name(path: str) -> Format | None:
    match = _KNOWN_ENDING.search(path)
    return _BY_ENDING[match[0].lower()] if match else None


def by_content(path: str) -> Format | None:
    if found := of_several_files(path):
        return found[0]
    with paths.open_binary(path) as file:
        return sniff(file, path)


def sniff(file: IO[bytes], path: str) -> Format | None:
    """The format by the file's first bytes. Ties go to its name, then to DICOM (any preamble fits)."""
    head, named = file.read(2048), by_name(path)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        with contextlib.suppress(zlib.error):
            nifti = FORMATS["nifti"]
            return nifti if nifti.recognises(zlib.decompressobj(31).decompress(head, 512)) else None
    fitting = (one for one in (named, FORMATS["dicom"], *FORMATS.values()) if one and one.recognises(head))
    found = next(fitting, None)
    return named if named and (named.name, found and found.name) in _KNOWN_BY_NAME else found


def file_and_member(path: str) -> tuple[str, str]:
    """FILE/IMAGE names one of a container's images."""
    if (match := _MEMBER.fullmatch(path)) and paths.exists(match[1]) and not paths.is_folder(match[1]):
        return match[1], match[2]
    return path, ""


def of_several_files(path: str) -> tuple[Format, Iterable[str]] | None:
    """The format and the files of a scan that is not just the file at `path`."""
    if (file := file_and_member(path)[0]) != path:
        return by_content(file) or _BY_ENDING[file[len(stem(file)) :].lower()], [file]
    named = by_name(path)
    for format in [named] if named else FORMATS.values() if paths.is_folder(path) else []:
        if format.parts and (parts := format.parts(path)):
            return format, parts
    return None


def files_of(path: str) -> list[str]:
    return list(found[1]) if (found := of_several_files(path)) else [path]


def is_scan(path: str) -> bool:
    """Whether there is a file at this path, or a scan of several."""
    return (paths.exists(path) and not paths.is_folder(path)) or bool(of_several_files(path))


def is_photo(name: str) -> bool:
    """Whether it is named like the PNG and JPEG files that public datasets ship."""
    return by_name(name) in (PICTURE, LOSSY) and not name.startswith(".")


def for_values(own: Format, dtype: np.dtype, channels: int) -> Format:
    """The format in which to write values that were read from `own`."""
    if own.write and not own.picture and own.holds(dtype, channels):
        return own
    fits = channels in (1, 3) and (dtype == np.uint8 or (dtype == np.uint16 and own is PICTURE))
    return PICTURE if fits else ANY_IMAGE
