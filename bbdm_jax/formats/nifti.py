"""NIfTI volumes, as stacks of slices along their third axis. Further axes are channels."""

import gzip
import math
import zlib
from typing import IO, Any

import nibabel
import numpy as np

from bbdm_jax.formats.format import (
    PATIENT,
    Begin,
    Format,
    Geometry,
    Header,
    Opened,
    Reading,
    Region,
    Values,
    starts_with,
)

_GZIP = b"\x1f\x8b"
_SIGNATURE = starts_with(rb".{344}n\+1\0|.{4}n\+2\0")
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # In a metre and in a micron, by NIfTI's codes.


def _recognises(head: bytes) -> object:
    try:
        return _SIGNATURE(zlib.decompressobj(31).decompress(head, 512) if head.startswith(_GZIP) else head)
    except zlib.error:
        return False


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    compressed = file.read(2) == _GZIP
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if compressed else file
    kind: Any = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
    stream.seek(0)
    image = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
    stored, scaled, own = image.get_data_dtype(), image.dataobj, image.header

    def plain(array: np.ndarray) -> np.ndarray:
        if stored.names:  # NIfTI's RGB type.
            return np.stack([array[colour] for colour in stored.names], axis=-1)
        return array.astype(np.float32) if array.dtype == np.float64 and stored.kind != "f" else array

    def read(region: Region) -> np.ndarray:
        z, y, x = region
        array = scaled[y, x, z] if len(image.shape) > 2 else scaled[y, x][..., None][..., z]
        return np.ascontiguousarray(np.moveaxis(plain(array).reshape(*array.shape[:3], -1), 2, 0))

    voxel = plain(nibabel.volumeutils.apply_read_scaling(np.zeros((), stored), scaled.slope, scaled.inter))
    height, width, depth = (*image.shape, 1)[:3]
    shape = depth, height, width, math.prod(image.shape[3:]) * voxel.size
    unit = _MILLIMETRES.get(int(own["xyzt_units"]) % 8, 1.0)
    affine = np.diag([unit, unit, unit, 1]) @ image.affine[:, [2, 0, 1, 3]]
    space = PATIENT if own["sform_code"] or own["qform_code"] else ""
    geometry = Geometry(affine, space, (kind, own), own.binaryblock)
    return Header(shape, voxel.dtype.newbyteorder("="), True, geometry, reads="slices"), read


def _write(values: Values, like: Header, begin: Begin) -> None:
    """It keeps the affines, voxel sizes and units."""
    assert like.geometry
    (kind, original), (depth, height, width, channels) = like.geometry.native, values.shape
    header = original.copy()
    header.set_data_dtype(np.float32 if values.dtype == np.float16 else values.dtype)
    # These describe the source's values, not the output's.
    header["cal_min"] = header["cal_max"] = 0
    header.set_intent("none")
    shape = original.get_data_shape()[:3] if channels == 1 else (height, width, depth, channels)
    header = kind(np.broadcast_to(np.float32(0), shape), original.get_best_affine(), header).header
    header.set_slope_inter(1, 0)
    with begin(0) as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        for channel, z in np.ndindex(channels, depth):
            stream.write(values[z, :, :, channel].astype(header.get_data_dtype()).tobytes("F"))


FORMATS = [
    Format(
        "nifti",
        "NIfTI",
        (".nii.gz", ".nii"),
        _recognises,
        _open,
        _write,
        stacks=True,
        measures=True,
        medical=True,
        alone=False,
    )
]
