"""MetaImage and NRRD, through SimpleITK."""

import functools
import math
import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats import format, ome
from bbdm_jax.formats.format import Begin, Format, Geometry, Header, Opened, Region, Source, Values, Zoom
from bbdm_jax.formats.pixels import squeezed
from bbdm_jax.system import paths

_DETACHED = (".mhd", ".nhdr")
_HEADER_BYTES = 2**18
_PLACE = b"space directions|space origin|Offset|Origin|Position|TransformMatrix|Orientation|Rotation"
_SPACING = b"space directions|spacings|ElementSpacing|ElementSize"
COMPANIONS = (".raw", ".zraw", ".raw.gz")
"""The extensions of the pixel files that go with a detached header."""


def _parts(path: str) -> list[str] | None:
    if not path.lower().endswith(_DETACHED):
        return None
    return [path, *filter(paths.exists, (path.rpartition(".")[0] + ending for ending in COMPANIONS))]


def _field(text: bytes, names: bytes) -> str:
    """Read a header field directly. ITK invents a position for files without one, and drops NRRD's units."""
    found = re.search(rb"(?m)^\s*(?:%s)(?:: | *=) *([^\r\n]*)" % names, text)
    return found[1].decode(errors="replace").strip() if found else ""


def _geometry(reader: Any, text: bytes, old_geometry: bool) -> Geometry:
    count, place = reader.GetDimension(), (reader.GetOrigin(), reader.GetSpacing(), reader.GetDirection())
    units, has_spacing = _field(text, b"space units"), bool(_field(text, _SPACING))
    affine = np.eye(4)
    affine[:count, :count], affine[:count, 3] = np.reshape(place[2], (count, count)) * place[1], place[0]
    if not old_geometry and (unit := re.search(r'"(.+?)"', units or _field(text, b"units"))):
        affine[:3] *= ome.millimetres(unit[1]) or 1
    affine = format.FROM_LPS @ affine[:, [2, 1, 0, 3]]
    space = format.PATIENT if _field(text, _PLACE) or (has_spacing and old_geometry) else ""
    spacing = tuple(np.linalg.norm(affine[:3, :3], axis=0) * has_spacing)
    return Geometry(affine, space, (*place, units), repr(place).encode(), spacing)


def _open(driver: str, ending: str, source: Source) -> Opened:
    path, itk = source.path, format.library("SimpleITK", "itk", source.path)
    if path.endswith(_DETACHED) and paths.is_remote(path):
        raise UserError(f"{path} keeps its pixels in another file. Copy both to a disk, or save it as one.")
    reader, text = itk.ImageFileReader(), source.file.read(_HEADER_BYTES)
    reader.SetImageIO(driver)
    reader.SetFileName(path if path.endswith(_DETACHED) else source.on_disk(ending))

    def run(call: Callable[[], Any]) -> Any:
        try:
            return call()
        except RuntimeError as error:
            raise ValueError(str(error).strip().split("\n")[-1]) from error

    if _field(text, b"encoding") in ("bz2", "bzip2"):
        raise NotImplementedError("bzip2, where gzip would do")
    run(reader.ReadImageInformation)
    size, count, channels = reader.GetSize(), reader.GetDimension(), reader.GetNumberOfComponents()
    if count not in (2, 3):
        raise UserError(f"{path} has {count} axes of space and time. Save each volume as a file of its own.")
    geometry = _geometry(reader, text, source.reading.legacy.old_geometry)
    dtype = itk.GetArrayFromImage(itk.Image([1] * count, reader.GetPixelID())).dtype
    shape = (*size, 1)[2], size[1], size[0], channels

    def read(region: Region) -> np.ndarray:
        name = _field(text, b"data ?file|ElementDataFile")
        others = [] if name.upper() in ("", "LOCAL") else [posixpath.join(posixpath.dirname(path), name)]
        if not re.search("^LIST|%", name):  # Those are one file for each slice.
            source.require_bytes(math.prod(shape) * dtype.itemsize, True, others)
        return itk.GetArrayFromImage(run(reader.Execute)).reshape(shape)[region]

    return Header(shape, dtype, count == 3, geometry), read


def _write(ending: str, values: Values, like: Header, begin: Begin) -> None:
    assert like.geometry
    itk = format.library("SimpleITK", "itk", f"a {ending} file")
    array = values[:] if like.is_stack else values[0]
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    image = itk.GetImageFromArray(squeezed(array), isVector=array.shape[-1] > 1)
    origin, spacing, direction, units = like.geometry.native
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction)
    image.SetMetaData("Description", like.label.text)
    with begin(0) as file, paths.written_to(file, ending) as path:
        itk.WriteImage(image, path, useCompression=True)
        if units:
            line = f"\nspace units: {units}\nspace origin".encode()
            Path(path).write_bytes(Path(path).read_bytes().replace(b"\nspace origin", line, 1))


def _zoom(geometry: Geometry, zoom: Zoom) -> Geometry:
    origin, spacing, direction, units = geometry.native
    steps = np.array(zoom.steps[::-1][: len(origin)])
    origin = origin + np.reshape(direction, (len(origin), -1)) @ (spacing * (steps - 1) / 2)
    return geometry._replace(native=(origin.tolist(), (spacing * steps).tolist(), direction, units))


def _format(name: str, title: str, endings: tuple[str, str], signature: bytes, driver: str) -> Format:
    calls = functools.partial(_open, driver, endings[0]), functools.partial(_write, endings[0]), _parts
    return Format(
        name, title, endings, signature, *calls, zoom=_zoom, measures=True, medical=True, alone=False
    )


FORMATS = [
    _format("metaimage", "MetaImage", (".mha", ".mhd"), rb"(\s*\w+ *=[^\n]*\n)*?\s*NDims *=", "MetaImageIO"),
    _format("nrrd", "NRRD", (".nrrd", ".nhdr"), rb"NRRD000\d", "NrrdImageIO"),
]
