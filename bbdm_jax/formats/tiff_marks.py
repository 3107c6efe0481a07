"""What a TIFF says of its spacing and its channels, as OME, ImageJ and Zeiss's LSM write them."""

import re
from typing import Any

import numpy as np
import tifffile

from bbdm_jax.formats import ome
from bbdm_jax.formats.axes import Axes
from bbdm_jax.formats.format import Header

_IMAGEJ = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit", "xorigin", "yorigin", "zorigin")
_OME = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_FINER_THAN_PRINT = 4800  # Pixels an inch.


def described(tiff: Any, series: Any, axes: Axes, header: Header) -> Header:
    """The header with geometry and channel names added. A plain picture gets no geometry."""
    page, kind, metadata, names = series.keyframe, "", {}, []
    measured = page.resolutionunit > tifffile.RESUNIT.INCH or min(page.resolution) > _FINER_THAN_PRINT
    sizes = [0, *(1 / count if count else 0 for count in page.resolution[::-1])]
    units = [_RESOLUTION_UNITS.get(page.resolutionunit) if measured else None] * 3
    if tiff.is_ome and (images := tifffile.xml2dict(tiff.ome_metadata)["OME"].get("Image")):
        pixels = max((one["Pixels"] for one in np.ravel(images)), key=lambda one: one["SizeY"] * one["SizeX"])
        kind, metadata = "ome", {key: value for key, value in pixels.items() if _OME.fullmatch(key)}
        sizes = [metadata.get(f"PhysicalSize{name}", 0) for name in "ZYX"]
        units = [metadata.get(f"PhysicalSize{name}Unit", "um") for name in "ZYX"]
        names = [(one or {}).get("Name", "") for one in np.ravel(pixels.get("Channel", []))]
    elif tiff.is_imagej:
        kind, metadata = "imagej", {key: v for key, v in tiff.imagej_metadata.items() if key in _IMAGEJ}
        sizes[0] = metadata.get("spacing", 0)
        units = [metadata.get(f"{name}unit", metadata.get("unit")) for name in ("z", "y", "")]
        names = np.ravel(tiff.imagej_metadata.get("Labels", [])).tolist()
        if series.kind == "generic" and (declared := tiff.imagej_metadata.get("images", 1)) > len(tiff.pages):
            header = header._replace(guess=f"declares {declared:,} planes, but holds {len(tiff.pages):,}.")
    elif tiff.is_lsm:
        sizes, units = [tiff.lsm_metadata[f"VoxelSize{name}"] for name in "ZYX"], ["m"] * 3
    if not (kind or measured or header.is_stack):
        return header
    per_unit = page.tags.valueof("XResolution", (1, 1)), page.tags.valueof("YResolution", (1, 1))
    resolution = {"resolution": per_unit, "resolutionunit": page.resolutionunit} if np.all(per_unit) else {}
    spacing = [size * ome.millimetres(unit) for size, unit in zip(sizes, units, strict=True)]
    geometry = ome.Marks(axes, kind, metadata, resolution, {}).geometry(spacing)
    return header._replace(geometry=geometry, channel_names=tuple(map(str, names[: header.shape[-1]])))
