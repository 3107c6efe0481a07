"""GeoTIFF and JPEG 2000, through rasterio. GDAL gives georeferencing, scale and nodata, sidecars too."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tifffile

from bbdm_jax.formats.axes import Axes
from bbdm_jax.formats.format import UNNAMED_MAP, Format, Geometry, Header, Opened, Region, Source, Zoom
from bbdm_jax.formats.ome import Marks
from bbdm_jax.formats.pixels import masked, without_nodata
from bbdm_jax.system import paths

LARGEST_BLOCK = 2**26
"""The most values that a compressed strip or tile may have for reading by regions."""
NODATA_TAG, _METADATA_TAG = 42113, 42112
_PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_UNREAD_MASK = "has a mask band, which is not read. Declare a nodata value instead, or pass it as --mask."
_WARPED = "is placed by control points or RPCs. Warp both onto one grid, as `gdalwarp` does"
_UNSCALED = "has a scale and an offset, which this run was trained without. Train a new run to apply them."

warnings.filterwarnings("ignore", "Dataset has no geotransform|The given matrix is equal to Affine.identity")


def concerns(tiff: Any, page: Any, source: Source) -> bool:
    """Whether a TIFF has georeferencing, nodata, masks or sidecars for GDAL to read."""
    stem, tags = source.path.rpartition(".")[0], (*_PLACE_TAGS, NODATA_TAG, _METADATA_TAG)
    sidecars = [f"{source.path}.msk", f"{source.path}.aux.xml", f"{source.path}w"]
    sidecars += [f"{stem}.{ending}" for ending in ("tfw", "TFW", "wld")]
    marked = any(tag in page.tags for tag in tags) or any(one.keyframe.is_mask for one in tiff.series)
    looks_beside = not (source.reading.legacy.old_geometry or paths.is_remote(stem))
    return marked or (looks_beside and any(map(paths.exists, sidecars)))


def _dataset(source: Source, driver: str) -> Any:
    """Open with one named driver and no network, since other drivers follow links inside a file."""
    import rasterio  # Slow to import.

    sources = {"GDAL_GEOREF_SOURCES": "INTERNAL"} if source.reading.legacy.old_geometry else {}
    source.cleanup.enter_context(rasterio.Env(CPL_VSIL_CURL_ALLOWED_EXTENSIONS=".none", **sources))
    if source.path.isprintable() and not paths.is_remote(source.path):
        return source.cleanup.enter_context(rasterio.open(source.path, driver=driver))

    def opener(name: str, mode: str = "rb") -> Any:
        if name != "scan":  # Its sidecars are not looked for.
            raise FileNotFoundError(name)
        return paths.open_binary(source.path)

    return source.cleanup.enter_context(rasterio.open("scan", driver=driver, opener=opener))


def placed(source: Source, header: Header, axes: Axes) -> Header:
    """Add GDAL's georeferencing to a TIFF whose pixels tifffile must read, such as a stack."""
    dataset = _dataset(source, "GTiff")
    geometry = _geometry(dataset, source, header.geometry or Marks(axes, "", {}, {}, {}).geometry())
    guess = header.guess or _UNREAD_MASK * _has_mask_band(dataset)
    return header._replace(geometry=geometry, nodata=dataset.nodata, guess=guess)


def opened(
    source: Source,
    driver: str,
    marked: Geometry | None = None,
    colours: Callable[[np.ndarray], np.ndarray] = np.asarray,
    decode: Callable[[Region], np.ndarray] | None = None,
) -> Opened:
    """`marked` is what else the file says of its geometry. `colours` applies its palette.

    `decode` reads the stored values in GDAL's place.
    """
    dataset, reading = _dataset(source, driver), source.reading
    if "complex" in dataset.dtypes[0]:
        raise NotImplementedError("complex numbers, where their amplitude would do")
    scales, offsets = np.array(dataset.scales), np.array(dataset.offsets)
    has_scale, has_band = bool((scales != 1).any() or offsets.any()), _has_mask_band(dataset)
    scaled, banded = (
        has_scale and not reading.legacy.old_values,
        has_band and not reading.legacy.no_mask_bands,
    )
    nodata = reading.nodata_for(dataset.nodata)

    def converted(stored: np.ndarray) -> np.ndarray:
        if scaled:
            return (stored * scales + offsets).astype(np.result_type(stored, np.float32))
        return colours(stored)

    def read(region: Region) -> np.ndarray:
        window = region[1].indices(dataset.height)[:2], region[2].indices(dataset.width)[:2]
        stored = decode(region) if decode else np.moveaxis(dataset.read(window=window), 0, -1)[None]
        if not has_mask:
            return converted(stored)
        missing = np.ma.getmaskarray(without_nodata(stored, nodata))[..., 0]
        if banded:
            missing = missing | (dataset.read_masks(window=window) == 0).any(0)
        return masked(converted(stored), missing)

    pixel = converted(stored := np.zeros((1, 1, 1, dataset.count), dataset.dtypes[0]))
    is_changed = scaled or not np.array_equal(pixel, stored)  # Nodata is a stored value.
    has_mask = reading.nodata != "none" and (banded or (is_changed and nodata is not None))
    axes = Axes("YXS", (*dataset.shape, pixel.shape[-1]))
    geometry = _geometry(dataset, source, marked or Marks(axes, "", {}, {}, {}).geometry())
    is_picture = not (marked or geometry.native.place or has_mask or dataset.nodata is not None)
    header = axes.header(pixel.dtype)._replace(
        geometry=None if is_picture else geometry,
        nodata=None if is_changed else dataset.nodata,
        reads="regions" if np.prod(dataset.block_shapes[0]) <= LARGEST_BLOCK else "whole",
        guess=_UNREAD_MASK if has_band and not has_mask else _UNSCALED * (has_scale and not scaled),
        has_mask=has_mask,
        channel_names=tuple(name or "" for name in dataset.descriptions),
    )
    return header, read


def _has_mask_band(dataset: Any) -> bool:
    """An alpha band is not taken for one, since near infrared is often stored as alpha."""
    kinds = [{flag.name for flag in flags} for flags in dataset.mask_flag_enums]
    return any(not kind or ("per_dataset" in kind and "alpha" not in kind) for kind in kinds)


def _geometry(dataset: Any, source: Source, unplaced: Geometry) -> Geometry:
    (gcps, gcp_crs), affine, irregular = dataset.gcps, np.eye(4), None
    place = {"rpcs": dataset.rpcs} if dataset.rpcs else {}
    if not dataset.transform.is_identity:
        place |= {"crs": dataset.crs, "transform": dataset.transform}
        corner = np.reshape(dataset.transform, (3, 3))[:2, [1, 0, 2]]
        affine = affine[[1, 2, 0, 3]]
        affine[:2, 1:] = corner
        affine[:2, 3] += corner[:, :2].sum(1) / 2  # To the pixels' centres.
    elif gcps or place:
        place |= {"crs": gcp_crs, "gcps": gcps} if gcps else {}
        irregular = _WARPED, numbers_of(place)
    is_placed = "transform" in place or (irregular and not source.reading.legacy.old_geometry)
    space = (_crs_name(place["crs"].to_wkt()) if place.get("crs") else UNNAMED_MAP) if is_placed else ""
    digest = unplaced.digest + repr((affine, space, irregular and irregular[1].tobytes())).encode()
    marks = unplaced.native._replace(place=place)
    return Geometry(affine, space, marks, digest, unplaced.spacing, irregular=irregular)


def numbers_of(place: dict[str, Any]) -> np.ndarray:
    """All the numbers in its control points and RPCs."""
    coefficients = place["rpcs"].to_dict().values() if "rpcs" in place else []
    points = ((p.row, p.col, p.x, p.y) for p in place.get("gcps", ()))
    return np.hstack([*points, *(one or 0 for one in coefficients)])


def zoomed(place: dict[str, Any], zoom: Zoom) -> dict[str, Any]:
    """Transforms and control points count from a pixel's corner, and RPCs from its centre."""
    from rasterio import Affine
    from rasterio.control import GroundControlPoint
    from rasterio.rpc import RPC

    (_, down, across), place = zoom.steps, dict(place)
    if "transform" in place:
        place["transform"] = Affine(*np.multiply(place["transform"][:6], [across, down, 1] * 2))
    if "gcps" in place:
        place["gcps"] = [
            GroundControlPoint(**p.asdict() | {"row": p.row / down, "col": p.col / across})
            for p in place["gcps"]
        ]
    if "rpcs" in place:
        terms = place["rpcs"].to_dict()
        for axis, step in (("line", down), ("samp", across)):
            terms[f"{axis}_off"] = (terms[f"{axis}_off"] + 0.5) / step - 0.5
            terms[f"{axis}_scale"] /= step
        place["rpcs"] = RPC(**terms)
    return place


@functools.lru_cache(64)
def _crs_name(wkt: str) -> str:
    """A canonical name for a CRS. It is cached because the lookup is slow."""
    from rasterio.crs import CRS

    crs = CRS.from_wkt(wkt)
    return ":".join(authority) if (authority := crs.to_authority()) else crs.to_proj4() or wkt


def tags_of(place: dict[str, Any]) -> list[tuple[int, int, int, Any, bool]]:
    """The GeoTIFF tags that GDAL would write for this georeferencing, in tifffile's form."""
    from rasterio.io import MemoryFile

    with MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        content = memory.read()
    tags = [tag for tag in tifffile.TiffFile(io.BytesIO(content)).pages.first.tags if tag.code in _PLACE_TAGS]
    return [(t.code, t.dtype, t.count, content[t.valueoffset :][: t.valuebytecount], True) for t in tags]


def _open_jpeg2000(source: Source) -> Opened:
    return opened(source, "JP2OpenJPEG")


_JPEG_2000 = rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51"
FORMATS = [Format("jpeg2000", "JPEG 2000", (".jp2", ".j2k"), _JPEG_2000, _open_jpeg2000, optional=True)]
