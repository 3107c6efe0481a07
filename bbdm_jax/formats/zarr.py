"""OME-Zarr 0.4 and 0.5, at full resolution, through TensorStore. None of its codecs runs a file's code."""

import itertools
import json
import os
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.axes import Axes, named
from bbdm_jax.formats.format import (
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
from bbdm_jax.formats.pixels import as_read
from bbdm_jax.system import paths

MARKERS = ("zarr.json", ".zarray", ".zgroup")
_CHUNK = 1024
_KINDS = {"T": "time", "C": "channel"}


class _Image(NamedTuple):
    """`multiscale` is OME's description, with the first level alone."""

    version: int
    axes: Axes
    multiscale: dict[str, Any]


def _parts(path: str) -> Iterator[str] | None:
    marker = next(filter(paths.exists, (f"{path}/{name}" for name in MARKERS)), None)
    inside = (f"{folder}/{name}" for folder, _, names in os.walk(path) for name in sorted(names))
    return itertools.chain([marker], inside) if marker else None


def _attributes(folder: str) -> dict[str, Any]:
    for name in ("zarr.json", ".zattrs"):
        if paths.exists(f"{folder}/{name}"):
            with paths.open_binary(f"{folder}/{name}") as file:
                found = json.load(file)
            found = found.get("attributes", {}) if name == "zarr.json" else found
            return found.get("ome", found)
    return {}


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    import tensorstore

    if paths.is_remote(path):
        raise UserError(f"{path} is an OME-Zarr in a bucket. Copy it to a disk, or mount the bucket.")
    root, attributes = path, _attributes(path)
    if "bioformats2raw.layout" in attributes and not paths.exists(f"{path}/1"):
        attributes = _attributes(root := f"{path}/0")
    multiscale = attributes.get("multiscales", [{}])[0]
    level = multiscale.get("datasets", [{"path": "."}])[0]
    folder = os.path.normpath(os.path.join(root, level["path"]))
    if not f"{folder}/".startswith(f"{os.path.normpath(root)}/"):
        raise ValueError("its pixels lie outside it")
    if not multiscale and paths.subfolders(root) and _is_group(root):
        raise UserError(f"{path} holds a plate or several images. Name them with a pattern, as in {path}/*.")
    version = 3 if paths.exists(f"{folder}/zarr.json") else 2
    array = tensorstore.open(_spec(version, {"driver": "file", "path": folder}), read=True).result()
    letters = [axis["name"] if isinstance(axis, dict) else axis for axis in multiscale.get("axes", [])]
    marked = "".join(name.upper() if name.upper() in set("TCZYX") else "Q" for name in letters)
    marked = marked or ("TCZYX" if array.ndim == 5 else "Q" * (array.ndim - 2) + "YX")
    axes = named(marked, tuple(array.shape), reading.axes, path)
    image = _Image(version, axes, multiscale | {"datasets": [level]})
    geometry = Geometry(np.eye(4), "", image, repr(image).encode())

    def read(region: Region) -> np.ndarray:
        def stored(index: tuple[slice, ...]) -> np.ndarray:
            within = tuple(slice(*part.indices(size)) for part, size in zip(index, axes.shape, strict=True))
            return array[within].read().result()

        return axes.read(stored, region)

    return axes.header(as_read(array.dtype.numpy_dtype))._replace(geometry=geometry, reads="regions"), read


def _is_group(folder: str) -> bool:
    if not paths.exists(f"{folder}/zarr.json"):
        return paths.exists(f"{folder}/.zgroup")
    with paths.open_binary(f"{folder}/zarr.json") as file:
        return json.load(file).get("node_type") == "group"


def _spec(version: int, store: dict[str, str]) -> dict[str, Any]:
    return {"driver": "zarr3" if version == 3 else "zarr", "kvstore": store}


def _layout(like: Header, channels: int) -> tuple[_Image, Axes, list[int], list[tuple[int, ...]]]:
    """The source, and the output's axes, chunk shape and chunks."""
    assert like.geometry
    image = like.geometry.native
    axes = image.axes.with_channels(channels, keep_one=True)
    chunk = [
        min(size, _CHUNK) if name in "YX" else 1 for name, size in zip(axes.names, axes.shape, strict=True)
    ]
    counts = (-(-size // n) for size, n in zip(axes.shape, chunk, strict=True))
    return image, axes, chunk, list(np.ndindex(*counts))


def _members(like: Header, channels: int) -> list[str]:
    image, _, _, chunks = _layout(like, channels)
    described = ["0/zarr.json", "zarr.json"] if image.version == 3 else ["0/.zarray", ".zattrs", ".zgroup"]
    keys = ["0/" + "c/" * (image.version == 3) + "/".join(map(str, place)) for place in chunks]
    return [f".zarr/{key}" for key in keys + described]


def _write(values: Values, like: Header, begin: Begin) -> None:
    import tensorstore

    image, axes, chunk, chunks = _layout(like, values.shape[-1])
    spec = _spec(image.version, {"driver": "memory"}) | {"store_data_equal_to_fill_value": True}
    if image.version == 3:
        spec["metadata"] = {"codecs": [{"name": "zstd"}], "dimension_names": list(axes.names.lower())}
    else:
        spec["metadata"] = {"dimension_separator": "/", "dtype": values.dtype.str, "fill_value": 0}
    layout = tensorstore.ChunkLayout(chunk_shape=chunk)
    array: Any = tensorstore.open(
        spec, create=True, dtype=values.dtype, shape=axes.shape, chunk_layout=layout
    ).result()
    store, keys = array.kvstore, [name.removeprefix(".zarr/0/") for name in _members(like, values.shape[-1])]

    def contents() -> Iterator[bytes]:
        for place, key in zip(chunks, keys, strict=False):
            index = [
                slice(k * n, min((k + 1) * n, size))
                for k, n, size in zip(place, chunk, axes.shape, strict=True)
            ]
            z, channel = axes.plane_at(dict(enumerate(place)))
            plane = values[z, index[axes.names.index("Y")], index[axes.names.index("X")], channel]
            array[tuple(index)] = plane.reshape([part.stop - part.start for part in index])
            yield store[key]
            del store[key]
        yield store[keys[len(chunks)]]
        yield from (json.dumps(one, indent=1).encode() for one in _description(image, axes))

    for k, content in enumerate(contents()):
        with begin(k) as file:
            file.write(content)


def _description(image: _Image, axes: Axes) -> list[dict[str, Any]]:
    """The source's scales and offsets, on the output's axes."""
    before = image.axes.names

    def moved(each: list[Any], otherwise: Any) -> list[Any]:
        own = dict(zip(before, each, strict=False))
        return [own.get(name, otherwise(name)) for name in axes.names]

    def transforms(holder: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            {"type": kind, kind: moved(one[kind], lambda name, kind=kind: float(kind == "scale"))}
            for one in holder.get("coordinateTransformations", [])
            if (kind := one["type"]) in ("scale", "translation")
        ]

    own = image.multiscale
    marked = [axis for axis in own.get("axes", []) if isinstance(axis, dict)]
    scaled = transforms(own["datasets"][0]) or [{"type": "scale", "scale": [1.0] * len(axes.names)}]
    multiscale: dict[str, Any] = {
        "axes": moved(marked, lambda name: {"name": name.lower(), "type": _KINDS.get(name, "space")}),
        "datasets": [{"path": "0", "coordinateTransformations": scaled}],
    }
    if overall := transforms(own):
        multiscale["coordinateTransformations"] = overall
    if image.version == 2:
        return [{"multiscales": [multiscale | {"version": "0.4"}]}, {"zarr_format": 2}]
    attributes = {"ome": {"version": "0.5", "multiscales": [multiscale]}}
    return [{"zarr_format": 3, "node_type": "group", "attributes": attributes}]


FORMATS = [
    Format(
        "zarr",
        "OME-Zarr",
        (".zarr",),
        starts_with(rb"(?!)"),  # It is a folder.
        _open,
        _write,
        _parts,
        _members,
        alone=False,
        since=2,
    )
]
