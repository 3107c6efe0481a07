"""NIfTI volumes, as stacks of slices along their third axis. Further axes are channels."""

import gzip
import math
import zlib
from typing import IO, Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Format, Geometry, Header, Opened, Region, starts_with

_GZIP = b"\x1f\x8b"
_SIGNATURE = starts_with(rb".{344}n\+1\0|.{4}n\+2\0")


def _recognises(head: bytes) -> object:
    try:
        return _SIGNATURE(zlib.decompressobj(31).decompress(head, 512) if head.startswith(_GZIP) else head)
    except zlib.error:
        return False


def _open(file: IO[bytes], name: str) -> Opened:
    try:
        import nibabel
    except ImportError as error:
        raise UserError(f"{name} is a NIfTI volume, which needs nibabel: pip install nibabel") from error
    compressed = file.read(2) == _GZIP
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if compressed else file
    kind: Any = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
    stream.seek(0)
    image = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
    stored, scaled = image.get_data_dtype(), image.dataobj

    def plain(array: np.ndarray) -> np.ndarray:
        if stored.names:  # NIfTI's RGB type.
            return np.stack([array[colour] for colour in stored.names], axis=-1)
        return array.astype(np.float32) if array.dtype == np.float64 and stored.kind != "f" else array

    def read(region: Region) -> np.ndarray:
        z, y, x, channels = region
        array = scaled[y, x, z] if len(image.shape) > 2 else scaled[y, x][..., None][..., z]
        array = plain(array).reshape(*array.shape[:3], -1)[..., channels]
        return np.ascontiguousarray(np.moveaxis(array, 2, 0))

    voxel = plain(nibabel.volumeutils.apply_read_scaling(np.zeros((), stored), scaled.slope, scaled.inter))
    height, width, depth = (*image.shape, 1)[:3]
    shape = depth, height, width, math.prod(image.shape[3:]) * voxel.size
    geometry = Geometry(image.affine[:, [2, 0, 1, 3]], (kind, image.header), image.header.binaryblock)
    return Header("ZYXC", shape, voxel.dtype.newbyteorder("="), geometry), read


def _write(slices: np.ndarray, like: Header | None) -> bytes:
    """It keeps the affines, voxel sizes and units."""
    assert like and like.geometry
    kind, original = like.geometry.native
    array = np.moveaxis(slices.astype(np.float32) if slices.dtype == np.float16 else slices, 0, 2)
    header = original.copy()
    header.set_data_dtype(array.dtype)
    # These describe the source's values, not the output's.
    header["cal_min"] = header["cal_max"] = 0
    header.set_intent("none")
    array = array.reshape(original.get_data_shape()[:3]) if array.shape[-1] == 1 else array
    return gzip.compress(kind(array, original.get_best_affine(), header).to_bytes(), compresslevel=3, mtime=0)


FORMATS = [Format("nifti", "NIfTI", (".nii.gz", ".nii"), _recognises, _open, _write, "ZYXC", measures=True)]
