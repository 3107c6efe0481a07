"""Write files as `torch.save` does, without PyTorch."""

import pickle
import struct
import zipfile
from typing import NamedTuple

import numpy as np

STORAGES = {"float32": "Float", "float16": "Half", "bfloat16": "BFloat16", "int64": "Long", "bool": "Bool"}


class Name(NamedTuple):
    """A pickled reference to a class or function."""

    module: str
    name: str


class Call(NamedTuple):
    """A pickled call, optionally followed by setting the result's state."""

    function: Name
    args: tuple = ()
    state: object = None


class View(NamedTuple):
    """A tensor given by its storage, with the offset and strides in elements."""

    storage: np.ndarray
    offset: int
    shape: tuple
    strides: tuple


def save(value, path, legacy=False):
    storages = []
    data = pickle.PROTO + b"\x02" + _opcodes(value, storages, legacy) + pickle.STOP
    if legacy:
        with open(path, "wb") as file:
            for header in (0x1950A86A20F9469CFC6C, 1001, {"little_endian": True}):
                pickle.dump(header, file, protocol=2)
            file.write(data)
            pickle.dump([str(key) for key in range(len(storages))], file, protocol=2)
            for storage in storages:
                file.write(struct.pack("<q", storage.size) + storage.tobytes())
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("archive/data.pkl", data)
            for key, storage in enumerate(storages):
                archive.writestr(f"archive/data/{key}", storage.tobytes())
    return path


def _opcodes(value, storages, legacy):
    def each(*items):
        return b"".join(_opcodes(item, storages, legacy) for item in items)

    match value:
        case np.ndarray():
            strides = tuple(int(np.prod(value.shape[axis + 1 :])) for axis in range(value.ndim))
            return each(View(value, 0, value.shape, strides))
        case View(storage, offset, shape, strides):
            kind = Name("torch", f"{STORAGES[storage.dtype.name]}Storage")
            reference = ("storage", kind, str(len(storages)), "cpu", storage.size) + (None,) * legacy
            storages.append(storage)
            arguments = each(reference) + pickle.BINPERSID + each(offset, shape, strides, False, {})
            rebuild = each(Name("torch._utils", "_rebuild_tensor_v2"))
            return rebuild + pickle.MARK + arguments + pickle.TUPLE + pickle.REDUCE
        case Name(module, name):
            return pickle.GLOBAL + f"{module}\n{name}\n".encode()
        case Call(function, args, state):
            return each(function, args) + pickle.REDUCE + (each(state) + pickle.BUILD if state else b"")
        case dict():
            items = each(*(item for pair in value.items() for item in pair))
            return pickle.EMPTY_DICT + pickle.MARK + items + pickle.SETITEMS
        case tuple():
            return pickle.MARK + each(*value) + pickle.TUPLE
    return pickle.dumps(value, protocol=2)[2:-1]
