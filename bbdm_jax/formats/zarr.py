"""OME-Zarr 0.4 and 0.5, at full resolution, through zarr-python."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats import format, ome
from bbdm_jax.formats.axes import Axes, named
from bbdm_jax.formats.format import Begin, Format, Geometry, Header, Opened, Source, Values, Zoom
from bbdm_jax.system import paths

MARKERS = ("zarr.json", ".zarray", ".zgroup")
_CHUNK = 1024
_TRANSFORMS = "coordinateTransformations"
_KINDS = {"T": "time", "C": "channel"}
_CODECS = "blosc bz2 gzip lz4 lzma zlib zstd delta shuffle bitround quantize fixedscaleoffset packbits astype"
"""The Zarr 2 codecs that are allowed. Others, such as pickle, could run code from the file."""


class _Image(NamedTuple):
    """`described` has OME's record of each axis. A pixel's centre lies at `scale` x index + `shift`."""

    version: int
    axes: Axes
    described: dict[str, dict[str, str]]
    scale: dict[str, float]
    shift: dict[str, float]


def _parts(path: str) -> Iterator[str] | None:
    marker = next(filter(paths.exists, (f"{path}/{name}" for name in MARKERS)), None)
    inside = (f"{folder}/{name}" for folder, _, names in os.walk(path) for name in sorted(names))
    return itertools.chain([marker], inside) if marker else None


def _image_at(path: str) -> tuple[Any, dict[str, Any]]:
    """An array, or a group with `multiscales`; and its OME attributes. Any other group gives None."""
    import zarr  # Slow to import.

    node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    attributes: Any = node.attrs.get("ome", dict(node.attrs))
    if "bioformats2raw.layout" in attributes and "plate" not in attributes and not paths.exists(f"{path}/1"):
        return _image_at(f"{path}/0")
    return node if isinstance(node, zarr.Array) or "multiscales" in attributes else None, attributes


def collection_at(path: str) -> str:
    """`plate`, or `group` for another group of images; either counts as a folder. Else it is empty."""
    try:
        node, attributes = _image_at(path) if _parts(path) and not paths.is_remote(path) else (path, {})
    except Exception:  # Reading it will name the fault.
        return ""
    return "" if node is not None else "plate" if "plate" in attributes else "group"


def _open(source: Source) -> Opened:
    if paths.is_remote(path := source.path):
        raise UserError(f"{path} is an OME-Zarr in a bucket. Copy it to a disk, or mount the bucket.")
    node, attributes = _image_at(path)
    if node is None:
        raise UserError(f"{path} holds a plate or several images. Name them with a pattern, as in {path}/*.")
    multiscale = attributes.get("multiscales", [{}])[0]
    level = multiscale.get("datasets", [{}])[0]
    array = node[level["path"]] if level else node
    codecs = [*array.filters, *array.compressors] if array.metadata.zarr_format == 2 else []
    if unknown := {codec.codec_id for codec in codecs} - set(_CODECS.split()):
        raise NotImplementedError(f"the codec {min(unknown)}")
    source.require_chunks(array.chunks)
    source.require_chunks([*np.floor_divide(array.shards or array.chunks, array.chunks), 16])  # Its index.
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", [])]
    marked = _letters(described) or ("TCZYX" if array.ndim == 5 else "Q" * (array.ndim - 2) + "YX")
    axes = named(marked, array.shape, source.reading.axes, path)
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for one in (*level.get(_TRANSFORMS, []), *multiscale.get(_TRANSFORMS, [])):
        scale, shift = scale * one.get("scale", 1), shift * one.get("scale", 1) + one.get("translation", 0)

    def by_axis(values: list[Any]) -> dict[str, Any]:
        return dict(zip(axes.names, values, strict=False))

    image = _Image(
        array.metadata.zarr_format, axes, *map(by_axis, (described, scale.tolist(), shift.tolist()))
    )
    geometry = _geometry(image, is_placed=_TRANSFORMS in level and not source.reading.legacy.old_geometry)
    names = tuple(str(one.get("label", "")) for one in attributes.get("omero", {}).get("channels", []))
    header, read = axes.opened(array.dtype, array.__getitem__)
    return header._replace(geometry=geometry, reads="regions", channel_names=names), read


def _geometry(image: _Image, is_placed: bool) -> Geometry:
    """A single plane gets no z position, so that two planes at different heights still pair."""
    affine, spacing = np.eye(4), [0.0, 0.0, 0.0]
    for k, name in enumerate("ZYX"):
        if name != "Z" or max(image.axes.sizes("Z"), default=1) > 1:
            unit = ome.millimetres(image.described.get(name, {}).get("unit"))
            affine[k, [k, 3]] = np.multiply([image.scale[name], image.shift[name]], unit or 1)
            spacing[k] = image.scale[name] * unit
    space = format.STAGE if spacing[2] else format.UNITLESS_STAGE
    return Geometry(affine, space if is_placed else "", image, repr(image).encode(), tuple(spacing))


def _letters(axes: list[dict[str, str]]) -> str:
    """Axis letters by OME axis type. Spatial axes go by name if those are z, y and x, and else by order."""
    letters = {"time": "T", "channel": "C", "space": "_"}
    names = [name if (name := axis["name"].upper()) in set("TCZYX") else "Q" for axis in axes]
    typed = [letters.get(axis.get("type", ""), name) for axis, name in zip(axes, names, strict=True)]
    spatial = [name for name, letter in zip(names, typed, strict=True) if letter == "_"]
    order = iter(spatial if set(spatial) <= set("ZYX") else "ZYX"[-len(spatial) :])
    return "".join(next(order) if letter == "_" else letter for letter in typed)


def _layout(like: Header, channels: int) -> tuple[_Image, Axes, list[int], list[tuple[int, ...]]]:
    """The source, and the output's axes, chunk shape and chunks."""
    assert like.geometry
    image = like.geometry.native
    axes = image.axes.with_channels(channels, keep_one=True, before="ZY")
    chunk = [
        min(size, _CHUNK) if name in "YX" else 1 for name, size in zip(axes.names, axes.shape, strict=True)
    ]
    counts = (math.ceil(size / side) for size, side in zip(axes.shape, chunk, strict=True))
    return image, axes, chunk, list(np.ndindex(*counts))


def _members(like: Header, channels: int) -> list[str]:
    image, _, _, chunks = _layout(like, channels)
    described = ["0/zarr.json", "zarr.json"] if image.version == 3 else ["0/.zarray", ".zattrs", ".zgroup"]
    keys = ["0/" + "c/" * (image.version == 3) + "/".join(map(str, place)) for place in chunks]
    return [f".zarr/{key}" for key in keys + described]


def _write(values: Values, like: Header, begin: Begin) -> None:
    """Each chunk is encoded into memory, and moved from there to its file."""
    import zarr

    (image, axes, chunk, chunks), store = _layout(like, values.shape[-1]), dict[str, Any]()
    described = [
        {"name": name.lower(), "type": _KINDS.get(name, "space")} | image.described.get(name, {})
        for name in axes.names
    ]
    transforms = [
        {"type": "scale", "scale": [image.scale.get(name, 1.0) for name in axes.names]},
        {"type": "translation", "translation": [image.shift.get(name, 0.0) for name in axes.names]},
    ]
    multiscale = {"axes": described, "datasets": [{"path": "0", _TRANSFORMS: transforms}]}
    multiscale |= {"name": like.label.text}
    if image.version == 3:
        attributes: Any = {"ome": {"version": "0.5", "multiscales": [multiscale]}}
        options: Any = {"dimension_names": [axis["name"] for axis in described]}
    else:
        attributes = {"multiscales": [multiscale | {"version": "0.4"}]}
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    group = zarr.create_group(store, zarr_format=image.version, attributes=attributes)  # type: ignore[arg-type]
    options |= {"chunks": chunk, "fill_value": 0, "config": {"write_empty_chunks": True}}
    array = group.create_array("0", shape=axes.shape, dtype=values.dtype, **options)

    def encode(place: tuple[int, ...]) -> None:
        each = zip(axes.names, place, chunk, strict=True)
        index = {name: slice(k * side, (k + 1) * side) if name in "YX" else k for name, k, side in each}
        z, channel = axes.plane_at(dict(enumerate(place)))
        plane = values[z, index["Y"], index["X"], channel]
        array[tuple(index.values())] = plane.T if axes.names.index("X") < axes.names.index("Y") else plane

    for k, name in enumerate(_members(like, values.shape[-1])):
        if k < len(chunks):
            encode(chunks[k])
        with begin(k) as file:
            file.write(store.pop(name.removeprefix(".zarr/")).to_bytes())


def _zoom(geometry: Geometry, zoom: Zoom) -> Geometry:
    image = geometry.native
    steps = image.axes.steps(zoom)
    scale = {name: size * steps.get(name, 1) for name, size in image.scale.items()}
    shift = {name: at + (scale[name] - image.scale[name]) / 2 for name, at in image.shift.items()}
    return geometry._replace(native=image._replace(axes=image.axes.zoomed(zoom), scale=scale, shift=shift))


_FOLDER = rb"(?!)"  # It has no first bytes.
FORMATS = [
    Format("zarr", "OME-Zarr", (".zarr",), _FOLDER, _open, _write, _parts, _members, zoom=_zoom, alone=False)
]
