"""NIfTI volumes, as stacks of slices along their third axis. Further axes are channels, or else time."""

import gzip
import math
from typing import Any

import nibabel
import numpy as np

from bbdm_jax.formats.axes import Axes, Index
from bbdm_jax.formats.format import PATIENT, Begin, Format, Geometry, Header, Opened, Source, Values, Zoom

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # In a metre and in a micron, by NIfTI's codes.
_CIFTI = range(3000, 3100)  # Intent codes.


def _open(source: Source) -> Opened:
    """Header extensions are skipped: they do not apply to outputs, and may claim any size."""
    compressed = source.file.read(2) == b"\x1f\x8b"
    source.file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=source.file) if compressed else source.file
    head = stream.read(nibabel.Nifti2Header.sizeof_hdr)
    kind: Any = nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image
    own = kind.header_class(head[: kind.header_class.sizeof_hdr])
    if own["intent_code"] in _CIFTI:
        raise NotImplementedError("CIFTI's values on surfaces")
    scaled, stored = nibabel.arrayproxy.ArrayProxy(stream, own, mmap=False), own.get_data_dtype()
    height, width, depth, *more = (*scaled.shape, 1, 1)[: max(len(scaled.shape), 3)]

    def plain(array: np.ndarray) -> np.ndarray:
        if stored.names:  # NIfTI's RGB type.
            return np.stack([array[colour] for colour in stored.names], axis=-1)
        is_scaled = array.dtype == np.float64 and stored.kind != "f"
        return np.expand_dims(array.astype(np.float32) if is_scaled else array, -1)

    def part(index: Index) -> np.ndarray:
        source.require_bytes(scaled.offset + math.prod(scaled.shape) * stored.itemsize, compressed)
        own_axes = len(scaled.shape)
        return plain(scaled[index[:own_axes]])[(..., *[None] * (3 - own_axes), slice(None))]

    voxel = plain(nibabel.volumeutils.apply_read_scaling(np.zeros((), stored), scaled.slope, scaled.inter))
    is_timed = bool(more) and "T" in source.reading.axes and not source.reading.legacy.old_geometry
    names = "YXZ" + "T" * is_timed + "C" * (len(more) - is_timed) + "S"
    header, read = Axes(names, (height, width, depth, *more, voxel.size)).opened(voxel.dtype, part)
    unit = _MILLIMETRES.get(int(own["xyzt_units"]) % 8, 1.0)
    affine = np.diag([unit, unit, unit, 1]) @ own.get_best_affine()[:, [2, 0, 1, 3]]
    space = PATIENT if own["sform_code"] or own["qform_code"] else ""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    spacing = tuple(steps * bool(space or own["xyzt_units"] or (steps != 1).any()))
    geometry = Geometry(affine, space, (kind, own, is_timed), own.binaryblock, spacing)
    period = depth * (header.shape[0] > depth)
    return header._replace(is_stack=True, geometry=geometry, reads="slices", period=period), read


def _write(values: Values, like: Header, begin: Begin) -> None:
    """It keeps the affines, voxel sizes and units."""
    assert like.geometry
    (kind, original, is_timed), (slices, height, width, channels) = like.geometry.native, values.shape
    header = original.copy()
    header.set_data_dtype(np.float32 if values.dtype == np.float16 else values.dtype)
    # These describe the source's values, not the output's.
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    header["descrip"], header["aux_file"] = like.label.text, ""
    header.set_intent("none")
    shape = original.get_data_shape()[: 3 + is_timed]
    shape = shape if channels == 1 else (height, width, *(shape[2:] or [1]), channels)
    header = kind(np.broadcast_to(np.float32(0), shape), original.get_best_affine(), header).header
    header.set_slope_inter(1, 0)
    with begin(0) as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        for channel, z in np.ndindex(channels, slices):
            stream.write(values[z, :, :, channel].astype(header.get_data_dtype()).tobytes("F"))


def _zoom(geometry: Geometry, zoom: Zoom) -> Geometry:
    (kind, original, is_timed), stored = geometry.native, [1, 2, 0, 3]
    header, matrix = original.copy(), zoom.matrix[np.ix_(stored, stored)]
    header.set_data_shape((*zoom.new[1:], zoom.new[0], *original.get_data_shape()[3:]))
    header["pixdim"][1:4] = original["pixdim"][1:4] * matrix.diagonal()[:3]
    if original["qform_code"]:
        header.set_qform(original.get_qform() @ matrix, int(original["qform_code"]))
    if original["sform_code"]:
        header.set_sform(original.get_sform() @ matrix, int(original["sform_code"]))
    header["slice_code"] = header["slice_start"] = header["slice_end"] = header["slice_duration"] = 0
    return geometry._replace(native=(kind, header, is_timed))


_NAMES = "nifti", "NIfTI", (".nii.gz", ".nii"), rb".{344}n\+1\0|.{4}n\+2\0"
FORMATS = [
    Format(
        *_NAMES,
        _open,
        _write,
        zoom=_zoom,
        letters="ZXY",
        stacks=True,
        measures=True,
        medical=True,
        alone=False,
    )
]
