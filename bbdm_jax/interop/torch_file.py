"""Read what `torch.save` wrote, without PyTorch and without running the file's code.

Both of PyTorch's formats hold a pickle whose tensors are strided views of flat storages. The zip
format (1.6 and later) keeps each storage as an archive member; the older one appends them after
the pickle. The unpickler here imports nothing: it knows how to make tensors and ordered dicts, and
turns every other name into a `Placeholder`.
"""

import collections
import io
import os
import pickle
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import ml_dtypes
import numpy as np
from etils import epath

from bbdm_jax.errors import UserError, attempt
from bbdm_jax.system import paths

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C.to_bytes(10, "little")
_STORAGE_DTYPES = {
    "DoubleStorage": "<f8",
    "FloatStorage": "<f4",
    "HalfStorage": "<f2",
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
    "ComplexFloatStorage": "<c8",
    "ComplexDoubleStorage": "<c16",
}
_SIGNATURES = {
    b"version https://git-lfs": "a Git LFS pointer (run `git lfs pull` to get the real file)",
    b"<": "a web page, saved in place of the download",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8": "a JPEG image",
    b"\x93NUMPY": "a NumPy array",
    b"\x80": "a plain Python pickle",
}


class Placeholder:
    """Stands for any class, function or object that a file names. It keeps nothing and does nothing."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __call__(self, *args: Any, **kwargs: Any) -> "Placeholder":
        return Placeholder()

    __setstate__ = __setitem__ = append = extend = add = __call__


class _StorageType(NamedTuple):
    name: str


class _Storage(NamedTuple):
    data: bytes | np.ndarray
    dtype: np.dtype


def load_torch(path: str | os.PathLike[str]) -> Any:
    """The saved object, with tensors as read-only NumPy arrays."""
    cure = "Give the path of a PyTorch checkpoint."
    if not paths.exists(str(path)):
        raise UserError(f"{path} does not exist. {cure}")
    with attempt(f"read {path}", cure), epath.Path(path).open("rb") as file:
        return read_torch(file, str(path))


def read_torch(file: IO[bytes], name: str) -> Any:
    """Like `load_torch`, from an open, seekable file that messages call `name`."""
    head = file.read(64)
    file.seek(0)
    if head.startswith(b"PK\x03\x04"):
        read = _read_zip
    elif _LEGACY_MAGIC in head:
        read = _read_legacy
    else:
        raise UserError(
            f"{name} is not a PyTorch checkpoint: it looks like {_identify(head)}. "
            "Give a file written by torch.save."
        )
    try:
        return read(file, name)
    except (
        pickle.UnpicklingError,
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise UserError(f"{name} is cut short or damaged ({error}). Download or copy it again.") from None


def _identify(head: bytes) -> str:
    if not head:
        return "an empty file"
    if head[8:10] == b'{"':
        return "a safetensors file"
    for signature, description in _SIGNATURES.items():
        if head.lstrip().startswith(signature):
            return description
    return "text" if head.isascii() and b"\0" not in head else "some other binary file"


def _read_zip(file: IO[bytes], name: str) -> Any:
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        roots = [member.removesuffix("data.pkl") for member in members if member.endswith("/data.pkl")]
        if not roots:
            raise UserError(
                f"{name} is not a PyTorch checkpoint: it is a zip archive of {', '.join(members[:3])}. "
                "Unpack it and give the checkpoint inside."
            )
        root = min(roots, key=len)
        if f"{root}constants.pkl" in members:
            raise UserError(f"{name} is a TorchScript program. Save the model's state_dict() instead.")
        if f"{root}byteorder" in members:
            _require_little_endian(archive.read(f"{root}byteorder") == b"little", name)
        storages: dict[str, bytes] = {}

        def storage(key: str, size: int) -> bytes:
            if key not in storages:
                storages[key] = archive.read(f"{root}data/{key}")
            if len(storages[key]) < size:
                raise ValueError(f"storage {key} holds {len(storages[key])} of {size} bytes")
            return storages[key]

        return _Unpickler(io.BytesIO(archive.read(f"{root}data.pkl")), storage).load()


def _read_legacy(file: IO[bytes], name: str) -> Any:
    file.seek(0, os.SEEK_END)
    unclaimed = file.tell()
    file.seek(0)
    storages: dict[str, np.ndarray] = {}

    def storage(key: str, size: int) -> np.ndarray:
        # The values come after the pickle, so tensors are views of buffers that are filled below.
        nonlocal unclaimed
        if key not in storages:
            unclaimed -= size
            if unclaimed < 0:
                raise ValueError("its tensors are larger than the file")
            storages[key] = np.empty(size, np.uint8)
        return storages[key]

    _magic, _protocol, system, saved, keys = (_Unpickler(file, storage).load() for _ in range(5))
    _require_little_endian(system["little_endian"], name)
    if sorted(keys) != sorted(storages):
        raise ValueError("its list of storages does not match its tensors")
    for key in keys:
        file.read(8)  # The element count, which the pickle gave already.
        storages[key][:] = _read_exactly(file, storages[key].size)
    return saved


def _read_exactly(file: IO[bytes], size: int) -> np.ndarray:
    data = file.read(size)
    if len(data) != size:
        raise EOFError("it ends inside a tensor")
    return np.frombuffer(data, np.uint8)


def _require_little_endian(little: bool, name: str) -> None:
    if not little:
        raise UserError(f"{name} was saved on a big-endian machine. Save it again on a little-endian one.")


def _tensor(storage: _Storage, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    """A view of `storage`; `offset` and `strides` count elements."""
    if len(shape) != len(strides) or not all(type(n) is int and n >= 0 for n in (offset, *shape, *strides)):
        raise ValueError(f"a tensor has shape {shape}, strides {strides} and offset {offset}")
    if 0 in shape:
        return np.empty(shape, storage.dtype)
    width = storage.dtype.itemsize
    last = offset + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
    if (last + 1) * width > len(storage.data):
        raise ValueError(f"a tensor of shape {shape} reaches outside its storage")
    array = np.ndarray(shape, storage.dtype, storage.data, offset * width, [s * width for s in strides])
    array.flags.writeable = False
    return array


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], storage: Callable[[str, int], bytes | np.ndarray]) -> None:
        super().__init__(file, encoding="latin1")
        self._storage = storage

    def find_class(self, module: str, name: str) -> Any:
        # A pickle may set attributes on what it is handed, so it gets throwaway functions and classes.
        match module, name:
            case "collections", "OrderedDict":
                return collections.OrderedDict
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *args: _tensor(*args[:4])
            case "torch._utils", "_rebuild_parameter" | "_rebuild_parameter_with_state":
                return lambda tensor, *_: tensor
            case "torch._tensor", "_rebuild_from_type_v2":
                return lambda rebuild, _type, args, _state: rebuild(*args)
            case ("torch" | "torch.cuda", _) if name in _STORAGE_DTYPES:
                return _StorageType(name)
        return type("Placeholder", (Placeholder,), {})

    def persistent_load(self, pid: Any) -> Any:
        if pid[0] != "storage":  # The older format also records the source code of pickled modules.
            return pid[1]
        _, kind, key, _device, count, *view = pid
        # Types with no storage class of their own are saved as bytes, for a rebuilder unknown here.
        dtype = np.dtype(_STORAGE_DTYPES[kind.name] if isinstance(kind, _StorageType) else "u1")
        if type(count) is not int or count < 0:
            raise ValueError(f"storage {key} has {count} elements")
        data = self._storage(key, count * dtype.itemsize)
        if view and view[0] is not None:
            _, start, length = view[0]
            data = data[start * dtype.itemsize : (start + length) * dtype.itemsize]
        return _Storage(data, dtype)
