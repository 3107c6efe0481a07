"""What a TIFF says of its place, its spacing and its axes, as GeoTIFF, ImageJ and OME write them."""

import re
from typing import Any, NamedTuple

import numpy as np
import tifffile

from bbdm_jax.formats.axes import Axes
from bbdm_jax.formats.format import Geometry

GDAL_NODATA = 42113
_SCALE, _TIEPOINTS, _TRANSFORM, _RPC = 33550, 33922, 34264, 50844
_KEYS, _DOUBLES, _TEXTS = 34735, 34736, 34737
_RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _USER_DEFINED, _PIXEL_IS_POINT = 1025, 2048, 3072, 32767, 2
_IMAGEJ = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit", "xorigin", "yorigin", "zorigin")
_OME = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_FINER_THAN_PRINT = 4800  # Pixels an inch.


class Marks(NamedTuple):
    """All that an output takes over. `kind` is `imagej`, `ome` or empty, and `tags` are GeoTIFF's."""

    axes: Axes
    kind: str
    metadata: dict[str, Any]
    resolution: dict[str, Any]
    tags: list[tuple[int, int, int, Any, bool]]


def geometry_of(tiff: Any, page: Any, axes: Axes, is_stack: bool) -> Geometry | None:
    """None for a mere picture."""
    kind, metadata = "", {}
    if tiff.is_ome:
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        kind, metadata = "ome", {key: value for key, value in pixels.items() if _OME.fullmatch(key)}
    elif tiff.is_imagej:
        kind, metadata = "imagej", {key: v for key, v in tiff.imagej_metadata.items() if key in _IMAGEJ}
    codes = (_SCALE, _TIEPOINTS, _TRANSFORM, _KEYS, _DOUBLES, _TEXTS, _RPC)
    tags = [(tag.code, int(tag.dtype), tag.count, tag.value, True) for tag in page.tags if tag.code in codes]
    measured = page.resolutionunit > tifffile.RESUNIT.INCH or min(page.resolution) > _FINER_THAN_PRINT
    if not (kind or tags or measured or is_stack or GDAL_NODATA in page.tags):
        return None
    per_unit = page.tags.valueof("XResolution", (1, 1)), page.tags.valueof("YResolution", (1, 1))
    resolution = {"resolution": per_unit, "resolutionunit": page.resolutionunit} if np.all(per_unit) else {}
    marks = Marks(axes, kind, metadata, resolution, tags)
    affine = _on_the_map(page.tags)
    space = "" if affine is None else _crs(page.tags)
    return Geometry(np.eye(4) if affine is None else affine, space, marks, repr(marks).encode())


def nodata_of(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(GDAL_NODATA, "").replace(",", ".").strip("\0"))
    except ValueError:
        return None


def _keys(tags: Any) -> dict[int, Any]:
    """GeoTIFF's keys, but for the texts, which only describe."""
    entries, doubles = np.reshape(tags.valueof(_KEYS, (1, 1, 0, 0)), (-1, 4))[1:], tags.valueof(_DOUBLES, ())
    return {
        key: np.ravel(doubles)[value : value + count].tolist() if where == _DOUBLES else value
        for key, where, count, value in entries.tolist()
        if where != _TEXTS
    }


def _crs(tags: Any) -> str:
    keys = _keys(tags)
    code = keys.get(_PROJECTED, keys.get(_GEOGRAPHIC, _USER_DEFINED))
    keys.pop(_RASTER_TYPE, None)
    return f"the CRS {keys}" if code == _USER_DEFINED else f"EPSG:{code}"


def _on_the_map(tags: Any) -> np.ndarray | None:
    """From (slice, row, column) to the map, for the pixels' centres."""
    if _TRANSFORM in tags:
        corner = np.reshape(tags.valueof(_TRANSFORM), (4, 4))[:2, [1, 0, 3]]
    elif _SCALE in tags and _TIEPOINTS in tags:
        (across, down, *_), (column, row, _, x, y, *_) = tags.valueof(_SCALE), tags.valueof(_TIEPOINTS)
        corner = np.array([[0, across, x - column * across], [-down, 0, y + row * down]])
    else:
        return None
    affine = np.eye(4)[[1, 2, 0, 3]]
    affine[:2, 1:] = corner
    if _keys(tags).get(_RASTER_TYPE) != _PIXEL_IS_POINT:
        affine[:2, 3] += corner[:, :2].sum(1) / 2
    return affine
