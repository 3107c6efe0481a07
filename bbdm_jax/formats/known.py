"""The formats that we know, and which one a file is in or an output goes in."""

import importlib
import re
from typing import IO

import numpy as np
from etils import epath

from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats.format import Format
from bbdm_jax.system import paths

_MODULES = ("png", "pillow", "tiff", "npy", "nifti")

FORMATS: dict[str, Format] = {
    one.name: one for name in _MODULES for one in importlib.import_module(f"bbdm_jax.formats.{name}").FORMATS
}
PICTURE, ANY_IMAGE, LOSSY = FORMATS["png"], FORMATS["tiff"], FORMATS["jpeg"]
TITLES = " or ".join(", ".join(one.title for one in FORMATS.values()).rsplit(", ", 1))

_BY_ENDING = {ending: one for one in FORMATS.values() for ending in one.endings}
_KNOWN_ENDING = re.compile(f"({'|'.join(map(re.escape, _BY_ENDING))})$", re.IGNORECASE | re.ASCII)
_OTHER_ENDING = re.compile(r"(?<=[^/])\.[A-Za-z]{1,4}$")


def stem(path: str) -> str:
    """`path` without its extension. Other dots stay: "scan.001" has no extension."""
    match = _KNOWN_ENDING.search(path) or _OTHER_ENDING.search(path)
    return path[: match.start()] if match else path


def by_name(path: str) -> Format | None:
    match = _KNOWN_ENDING.search(path)
    return _BY_ENDING[match[0].lower()] if match else None


def by_content(path: str) -> Format | None:
    with paths.open_binary(path) as file:
        return sniff(file)


def sniff(file: IO[bytes]) -> Format | None:
    head = file.read(2048)
    file.seek(0)
    return next((one for one in FORMATS.values() if one.recognises(head)), None)


def is_photo(name: str) -> bool:
    """Whether it is named like the PNG and JPEG files that public datasets ship."""
    return by_name(name) in (PICTURE, LOSSY) and not name.startswith(".")


def list_scans(folder: str, what: str = "the path") -> list[str]:
    """Relative paths of the scans under `folder`; says which other files were passed over.

    A file named like a scan always counts, so that a damaged one is reported and not dropped.
    """
    if not epath.Path(folder).is_dir():
        raise UserError(f"{folder} is not a folder. Check {what}.")
    scans: list[str] = []
    others: list[str] = []
    for name in paths.walk(folder):
        (scans if by_name(name) or by_content(f"{folder}/{name}") else others).append(name)
    if others:
        log.warning(
            f"Passing over {len(others)} file(s) in {folder} that are not {TITLES}:{listed(others, 3)}"
        )
    if not scans:
        raise UserError(f"{folder} holds no images. Put {TITLES} files in it, or check {what}.")
    return scans


def for_values(own: Format, dtype: np.dtype, channels: int) -> Format:
    """The format in which to write values that were read from `own`."""
    if own.write and not own.picture:
        return own
    fits = channels in (1, 3) and (dtype == np.uint8 or (dtype == np.uint16 and own is PICTURE))
    return PICTURE if fits else ANY_IMAGE


def for_output(target: Format, source: Format) -> Format:
    """A volume comes back in its own format. An image takes the targets', if that holds images."""
    if source.axes != PICTURE.axes:
        return source
    return target if target.axes == source.axes else ANY_IMAGE
