"""NIfTI volumes as stacks of slices along their third axis. A fourth axis is channels."""

import contextlib
import gzip
import hashlib
import io
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Shaped

from bbdm_jax.cache import cache_dir
from bbdm_jax.data import images, paths
from bbdm_jax.errors import UserError

Slices = Shaped[np.ndarray, "slices height width channels"]

_UNPACKING = threading.Lock()


def slice_name(volume: str, index: int) -> str:
    return f"{volume}/slice_{index:04d}"


def volume_shape(path: str) -> tuple[int, ...]:
    """Height, width and number of slices, from the header alone."""
    with _opened(path) as image:
        return (*image.shape, 1)[:3]


def header_bytes(path: str) -> bytes:
    with _opened(path) as image:
        return bytes(image.header.binaryblock)


def read_volume(path: str) -> Slices:
    """All slices, with the header's slope and intercept applied."""
    with _opened(path) as image:
        array = np.asanyarray(image.dataobj)
        if array.dtype.names:  # NIfTI's RGB type.
            array = np.stack([array[name] for name in array.dtype.names], axis=-1)
        elif array.dtype == np.float64 and image.get_data_dtype().kind != "f":
            array = array.astype(np.float32)
        array = array.reshape(*(*image.shape, 1)[:3], -1)
    images.check_values(array, path)
    return np.ascontiguousarray(np.moveaxis(array, 2, 0), array.dtype.newbyteorder("="))


def read_slice(path: str, index: int) -> images.Pixels:
    """One slice. The volume is unpacked into the cache once, since training reads slices in random order."""
    key = hashlib.sha256(f"{path}:{paths.stamp(path)}".encode(errors="surrogateescape")).hexdigest()
    unpacked = cache_dir() / "volumes" / f"{key[:32]}.npy"
    if not unpacked.exists():
        with _UNPACKING:
            if not unpacked.exists():
                buffer = io.BytesIO()
                np.save(buffer, read_volume(path))
                paths.write_atomically(unpacked, buffer.getvalue())
    return np.array(np.load(unpacked, mmap_mode="r")[index])


def encode_volume(slices: Slices, like: str) -> bytes:
    """The bytes of a .nii.gz file with the geometry (affines, voxel sizes, units) of the volume `like`."""
    array = np.moveaxis(slices, 0, 2)
    if array.dtype == np.float16:
        array = array.astype(np.float32)
    with _opened(like) as original:
        header = original.header.copy()
        header.set_data_dtype(array.dtype)
        # These describe the source's values, not the output's.
        header["cal_min"] = header["cal_max"] = 0
        header.set_intent("none")
        array = array.reshape(original.shape[:3]) if array.shape[-1] == 1 else array
        image = type(original)(array, original.affine, header)
    return gzip.compress(image.to_bytes(), compresslevel=3, mtime=0)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        import nibabel
    except ImportError as error:
        raise UserError(f"{path} is a NIfTI volume, which needs nibabel: pip install nibabel") from error
    if images.file_format(path) != "nifti":
        raise UserError(f"{path} is damaged or not a NIfTI volume. Pair volumes only with volumes.")
    with paths.open_binary(path) as file:
        try:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if compressed else file
            kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
            stream.seek(0)
            image = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)  # type: ignore[dict-item]
            images.check_size(path, image.shape[0], image.shape[1], math.prod(image.shape[2:]))
            yield image
        except UserError:
            raise
        except Exception as error:  # gzip, zlib and nibabel each have their own.
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise UserError(
                f"{path} is a truncated or damaged NIfTI file ({reason}). Replace or remove it."
            ) from error
