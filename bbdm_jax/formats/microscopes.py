"""Zeiss's CZI, Nikon's ND2 and Leica's LIF, whose outputs are OME-TIFF; and electron microscopy's MRC."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bbdm_jax.formats import ome
from bbdm_jax.formats.axes import Axes, Index, named
from bbdm_jax.formats.format import Begin, Format, Geometry, Header, Opened, Source, Values, Zoom, library
from bbdm_jax.system import paths

_CZI_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
_MRC_GRID = "cella cellb mx my mz nxstart nystart nzstart mapc mapr maps origin ispg"
_MRC_MODES = (0, 1, 2, 4, 6, 12)
_ANGSTROM = 1e-7  # Millimetres.


def _opened(
    source: Source,
    sizes: dict[str, int],
    dtype: Any,
    stored: Callable[[Index], np.ndarray],
    spacing: Sequence[float],
    names: Iterable[str] = (),
    seconds: float = 0,
) -> Opened:
    """`sizes` has the axes in the order in which `stored` takes them."""
    if not set("YX") <= sizes.keys() <= set("TZCSYX"):
        raise NotImplementedError(f"the axes {', '.join(sizes)}, where only T, Z, C, Y and X are known")
    axes = named("".join(sizes), tuple(sizes.values()), source.reading.axes, source.path)
    header, read = axes.opened(dtype, stored)
    geometry = ome.geometry(axes, spacing, seconds)
    return header._replace(geometry=geometry, reads="slices", channel_names=tuple(names)), read


def _from_frames(frame: Callable[..., np.ndarray], counts: Sequence[int], index: Index) -> np.ndarray:
    """Stack the frames that `index` selects. `frame(*indices)` reads one, on leading axes of `counts`."""
    ranges = [range(count)[part] for count, part in zip(counts, index, strict=False)]
    frames = np.stack([frame(*place) for place in itertools.product(*ranges)])
    return frames.reshape(*map(len, ranges), *frames.shape[1:])


def _open_czi(source: Source) -> Opened:
    """A scene is one image, with its tiles joined."""
    zeiss = library("pylibCZIrw.czi", "microscopy", source.path, ", under Python 3.11 to 3.13")
    czi = source.cleanup.enter_context(zeiss.open_czi(source.on_disk("")))
    scenes = czi.scenes_bounding_rectangle_no_pyramid or {None: czi.total_bounding_rectangle_no_pyramid}
    scene, box = source.choose({str(number or 0): (number, box) for number, box in scenes.items()})
    counts = {name: end for name, (_, end) in czi.total_bounding_box.items() if name not in "YX" and end > 1}
    if len(types := set(czi.pixel_types.values())) > 1 or not types <= _CZI_TYPES.keys():
        raise NotImplementedError(f"channels of the types {', '.join(sorted(types))}")
    source.require_planes(_czi_planes(czi, scene), math.prod(counts.values()))

    def stored(index: Index) -> np.ndarray:
        rows, columns = range(box.h)[index[len(counts)]], range(box.w)[index[len(counts) + 1]]
        roi = box.x + columns.start, box.y + rows.start, len(columns), len(rows)

        def frame(*place: int) -> np.ndarray:
            pixels = czi.read(roi, dict(zip(counts, place, strict=True)), scene)
            return pixels[..., ::-1] if is_bgr else pixels[..., 0]

        return _from_frames(frame, list(counts.values()), index)

    xml, (kind,) = ElementTree.fromstring(czi.raw_metadata), types
    is_bgr = kind.startswith("Bgr")
    spacing = [1e3 * float(xml.findtext(f".//Scaling/Items/Distance[@Id='{n}']/Value") or 0) for n in "ZYX"]
    names = [one.get("Name", "") for one in xml.iterfind(".//Image/Dimensions/Channels/Channel")]
    seconds = float(xml.findtext(".//Image/Dimensions/T/Positions/Interval/Increment") or 0)
    sizes = counts | {"Y": box.h, "X": box.w} | ({"S": 3} if is_bgr else {})
    return _opened(source, sizes, _CZI_TYPES[kind], stored, spacing, names, seconds)


def _czi_planes(czi: Any, scene: int | None) -> int:
    planes = set()

    def note(_: int, subblock: Any) -> bool:
        if (place := subblock.coordinate.to_dict()).get("S", scene) == scene:
            planes.add(str(place))
        return True  # Go on.

    czi.enumerate_subblocks(note)
    return len(planes)


def _open_nd2(source: Source) -> Opened:
    """A stage position is one image."""
    file = source.cleanup.enter_context(library("nd2", "microscopy", source.path).ND2File(source.file))
    loops = {name: size for name, size in file.sizes.items() if name not in "CYXS"}
    position = source.choose({str(k): k for k in range(loops.get("P", 1))})
    source.require_planes(file.attributes.sequenceCount, math.prod(loops.values()))
    sizes = {name: size for name, size in file.sizes.items() if name != "P"}
    outer = [name for name in sizes if name in loops]

    def stored(index: Index) -> np.ndarray:
        def frame(*place: int) -> np.ndarray:
            at = dict(zip(outer, place, strict=True)) | {"P": position}
            number = np.ravel_multi_index([0, *map(at.__getitem__, loops)], [1, *loops.values()])
            return file.read_frame(number)[index[len(outer) :]]

        return _from_frames(frame, [sizes[name] for name in outer], index)

    channels = getattr(file.metadata, "channels", None) or []
    calibrated = channels[0].volume.axesCalibrated if channels else [False] * 3
    spacing = (np.multiply(file.voxel_size(), calibrated)[::-1] / 1000).tolist()
    period = next((loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"), 0)
    names = [one.channel.name for one in channels]
    return _opened(source, sizes, file.dtype, stored, spacing, names, period / 1000)


def _open_lif(source: Source) -> Opened:
    """A series is one image, and so is each tile of a mosaic. Wavelengths are channels."""
    file = source.cleanup.enter_context(library("liffile", "microscopy", source.path).LifFile(source.file))
    images = [image for image in file.images if not image.is_flim]
    each = [(image, tile) for image in images for tile in range(image.sizes.get("M", 1))]
    names = [image.path + f"/{tile}" * ("M" in image.sizes) for image, tile in each]
    names = [f"{name}_{k}" if names.count(name) > 1 else name for k, name in enumerate(names)]
    image, tile = source.choose(dict(zip(names, each, strict=True)))
    source.require_bytes(image.nbytes, compressed=False)
    spectral = {} if "C" in image.sizes else {"\u03bb": "C", "\u039b": "C"}
    sizes = {spectral.get(name, name): size for name, size in image.sizes.items() if name != "M"}

    def stored(index: Index) -> np.ndarray:
        can_map = "S" not in sizes and not paths.is_remote(source.path)  # Colours are reordered in place.
        whole = image.asarray(out="memmap" if can_map else None)
        return np.array(whole[tuple(tile if name == "M" else slice(None) for name in image.sizes)][index])

    coords = {name: image.coords.get(name, ()) for name in "TZYX"}
    steps = {name: abs(float(at[1] - at[0])) for name, at in coords.items() if len(at) > 1}
    spacing = [1e3 * steps.get(name, 0) for name in "ZYX"]
    return _opened(source, sizes, image.dtype, stored, spacing, seconds=steps.get("T", 0))


def _open_mrc(source: Source) -> Opened:
    """Opened in permissive mode, since microscopes seldom write valid headers."""
    mrcfile = library("mrcfile", "microscopy", source.path)
    file = source.cleanup.enter_context(mrcfile.mmap(source.on_disk(""), permissive=True))
    if file.data is None and file.header.mode not in _MRC_MODES:
        raise NotImplementedError(f"mode {file.header.mode}")
    if file.data is None:
        raise EOFError("it ends before its pixels do")
    sizes = dict(zip("TZYX"[-file.data.ndim :], file.data.shape, strict=True))
    spacing = (np.nan_to_num(file.voxel_size.item()[::-1], posinf=0) * _ANGSTROM).tolist()
    header, read = _opened(source, sizes, file.data.dtype, lambda index: np.array(file.data[index]), spacing)
    assert header.geometry
    geometry = header.geometry._replace(native=(file.header.copy(), file.data.shape))
    return header._replace(geometry=geometry), read


def _write_mrc(values: Values, like: Header, begin: Begin) -> None:
    assert like.geometry
    original, shape = like.geometry.native
    dtype = values.dtype if values.dtype.itemsize <= 2 else np.float32
    mrcfile, data = library("mrcfile", "microscopy", "MRC"), values[:].reshape(shape).astype(dtype)
    with begin(0) as file, paths.written_to(file, ".mrc") as path, mrcfile.new(path, data) as mrc:
        for field in _MRC_GRID.split():
            mrc.header[field] = original[field]
        mrc.header.label[0] = like.label.text or "bbdm-jax"


def _zoom_mrc(geometry: Geometry, zoom: Zoom) -> Geometry:
    """The first voxel's place is given as the origin, since a start must be a whole number of voxels."""
    original, shape = geometry.native
    header, has_origin = original.copy(), any(original.origin.item())
    for axis, step in zip("zyx", zoom.steps, strict=True):
        samples = max(int(original[f"m{axis}"]), 1)
        size = original.cella[axis] / samples
        first = original.origin[axis] if has_origin else original[f"n{axis}start"] * size
        header.origin[axis], header[f"n{axis}start"] = first + size * (step - 1) / 2, 0
        header[f"m{axis}"] = max(round(samples / step), 1)
        header.cella[axis] = size * step * header[f"m{axis}"]
    return geometry._replace(native=(header, Axes("TZYX"[-len(shape) :], shape).zoomed(zoom).shape))


FORMATS = [
    Format("czi", "CZI", (".czi",), rb"ZISRAWFILE", _open_czi, container=True, optional=True),
    Format("nd2", "ND2", (".nd2",), rb"\xda\xce\xbe\x0a", _open_nd2, container=True, optional=True),
    Format("lif", "LIF", (".lif",), rb"p\0\0\0.{4}\*", _open_lif, container=True, optional=True),
    Format(
        "mrc",
        "MRC",
        (".mrc", ".mrcs"),
        rb".{208}MAP[ \0]",
        _open_mrc,
        _write_mrc,
        holds=lambda dtype, channels: channels == 1,
        zoom=_zoom_mrc,
        rounds=True,
        measures=True,
        alone=False,
        optional=True,
    ),
]
