"""MetaImage and NRRD, through SimpleITK."""

import functools
import os
import shutil
import tempfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import (
    FROM_LPS,
    PATIENT,
    Begin,
    Format,
    Geometry,
    Header,
    Opened,
    Reading,
    Region,
    Values,
    library,
    starts_with,
)
from bbdm_jax.formats.pixels import squeezed
from bbdm_jax.system import paths

_DETACHED = (".mhd", ".nhdr")
COMPANIONS = (".raw", ".zraw", ".raw.gz")
"""Of the files that hold the pixels of a header that is a file of its own."""


def _parts(path: str) -> list[str] | None:
    if not path.lower().endswith(_DETACHED):
        return None
    return [path, *filter(paths.exists, (path.rpartition(".")[0] + ending for ending in COMPANIONS))]


def _open(driver: str, ending: str, file: IO[bytes], path: str, reading: Reading) -> Opened:
    itk = library("SimpleITK", "itk", path)
    reader = itk.ImageFileReader()
    reader.SetImageIO(driver)

    def on_disk(call: Callable[[], Any]) -> Any:
        """ITK opens only local files, by their ending."""
        if path.endswith(_DETACHED) and paths.is_remote(path):
            raise UserError(
                f"{path} keeps its pixels in another file. Copy both to a disk, or save it as one."
            )
        with tempfile.TemporaryDirectory() as folder:
            name = path
            if not path.endswith(_DETACHED) and (paths.is_remote(path) or not _suits(path, ending)):
                file.seek(0)
                with open(name := f"{folder}/scan{ending}", "wb") as copy:
                    shutil.copyfileobj(file, copy)
            reader.SetFileName(name)
            try:
                return call()
            except RuntimeError as error:
                raise ValueError(str(error).strip().split("\n")[-1]) from error

    on_disk(reader.ReadImageInformation)
    size, count, channels = reader.GetSize(), reader.GetDimension(), reader.GetNumberOfComponents()
    if count not in (2, 3):
        raise UserError(f"{path} has {count} axes of space and time. Save each volume as a file of its own.")
    place = reader.GetOrigin(), reader.GetSpacing(), reader.GetDirection()
    affine = np.eye(4)
    affine[:count, :count], affine[:count, 3] = np.reshape(place[2], (count, count)) * place[1], place[0]
    geometry = Geometry(FROM_LPS @ affine[:, [2, 1, 0, 3]], PATIENT, place, repr(place).encode())
    dtype = itk.GetArrayFromImage(itk.Image([1] * count, reader.GetPixelID())).dtype
    shape = (*size, 1)[2], size[1], size[0], channels

    def read(region: Region) -> np.ndarray:
        return itk.GetArrayFromImage(on_disk(reader.Execute)).reshape(shape)[region]

    return Header(shape, dtype, count == 3, geometry), read


def _suits(path: str, ending: str) -> bool:
    return path.endswith(ending) and path.isprintable()


def _write(ending: str, values: Values, like: Header, begin: Begin) -> None:
    assert like.geometry
    itk, array = library("SimpleITK", "itk", f"a {ending} file"), values[:] if like.is_stack else values[0]
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    image = itk.GetImageFromArray(squeezed(array), isVector=array.shape[-1] > 1)
    origin, spacing, direction = like.geometry.native
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction)
    with tempfile.TemporaryDirectory() as folder, begin(0) as file:
        itk.WriteImage(image, name := os.path.join(folder, f"scan{ending}"), useCompression=True)
        with open(name, "rb") as written:
            shutil.copyfileobj(written, file)


def _format(name: str, title: str, endings: tuple[str, str], signature: bytes, driver: str) -> Format:
    open_, write = functools.partial(_open, driver, endings[0]), functools.partial(_write, endings[0])
    recognises = starts_with(signature)
    return Format(
        name,
        title,
        endings,
        recognises,
        open_,
        write,
        _parts,
        measures=True,
        medical=True,
        alone=False,
        since=2,
    )


FORMATS = [
    _format("metaimage", "MetaImage", (".mha", ".mhd"), rb"(\s*\w+ *=[^\n]*\n)*?\s*NDims *=", "MetaImageIO"),
    _format("nrrd", "NRRD", (".nrrd", ".nhdr"), rb"NRRD000\d", "NrrdImageIO"),
]
