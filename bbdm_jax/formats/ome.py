"""Length units, the metadata of OME-TIFF outputs, and which image of an OME-TIFF set a file holds."""

import math
import posixpath
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from bbdm_jax.errors import UserError
from bbdm_jax.formats.axes import Axes
from bbdm_jax.formats.format import MAX_SIDE, Geometry
from bbdm_jax.system import paths

_MILLIMETRES = {
    1e3: "m meter",
    25.4: "in inch",
    10: "cm centimeter",
    1: "mm millimeter",
    1e-3: "um \u00b5m \u03bcm \\u00b5m micron microns micrometer",
    1e-6: "nm nanometer",
    1e-7: "\u00e5 \\u00c5 angstrom",
    1e-9: "pm picometer",
}


class Marks(NamedTuple):
    """The metadata that a TIFF output copies. `kind` is `imagej`, `ome` or empty; `place` is georeferencing.

    Output folders record a hash of its `repr`, so renaming it or its fields would make finished jobs run
    again.
    """

    axes: Axes
    kind: str
    metadata: dict[str, Any]
    resolution: dict[str, Any]
    place: dict[str, Any]

    def geometry(self, spacing: Sequence[float] = (0, 0, 0)) -> Geometry:
        return Geometry(np.eye(4), "", self, repr(self).encode(), tuple(map(float, spacing)))


def millimetres(unit: object) -> float:
    """The length of a unit in millimetres, or 0 if it is unknown."""
    return next((size for size, names in _MILLIMETRES.items() if str(unit).lower() in names.split()), 0)


def geometry(axes: Axes, spacing: Sequence[float], seconds: float = 0) -> Geometry:
    """The geometry of a scan with OME-TIFF outputs. `spacing` is in millimetres; `seconds` is a time step."""
    steps = {f"PhysicalSize{name}": 1000 * size for name, size in zip("ZYX", spacing, strict=True)}
    steps["TimeIncrement"] = seconds
    metadata = {key: float(f"{step:.7g}") for key, step in steps.items() if step}
    return Marks(axes, "ome", metadata, {}, {}).geometry(spacing)


def own_images(tiff: tifffile.TiffFile, path: str) -> tuple[str, str]:
    """The set's OME-XML with only the images that this file has a part of; and the file they start in."""
    root = ElementTree.fromstring(tiff.pages.first.description)
    uuid, (folder, name) = root.get("UUID"), posixpath.split(path)
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        with paths.open_binary(other := posixpath.join(folder, pointer.attrib["MetadataFile"])) as file:
            is_tiff = other.lower().endswith((".tif", ".tiff"))
            root = ElementTree.fromstring(tifffile.tiffcomment(file) or "" if is_tiff else file.read())
        root.set("UUID", uuid or "")

    def files(image: ElementTree.Element) -> list[str]:
        each = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
        return [name if one.text == uuid else one.get("FileName", name) for one in each] or [name]

    images = root.findall("{*}Image")
    if len({file for image in images for file in files(image)}) == 1 and pointer is None:
        for planes in root.iterfind(".//{*}TiffData"):  # A single file, possibly renamed.
            del planes[:]
    own = [image for image in images if name in files(image)] or images
    for image in set(images) - set(own):
        root.remove(image)
    if (count := _declared_planes(root)) > MAX_SIDE:  # tifffile would make a list of that length.
        raise UserError(f"{path} declares {count:,.0f} planes. The limit is {MAX_SIDE:,}. Cut it up.")
    present = (file for file in files(own[0]) if paths.exists(posixpath.join(folder, file))) if own else ()
    return ElementTree.tostring(root, encoding="unicode"), next(iter(present), name)


def _declared_planes(root: ElementTree.Element) -> float:
    """The largest plane count that the XML implies, by sizes, plane runs or extra axes."""

    def number(element: ElementTree.Element, name: str) -> float:
        return float(element.get(name, 1))

    sizes = sum(math.prod(number(one, f"Size{n}") for n in "ZCT") for one in root.iterfind(".//{*}Pixels"))
    runs = sum(
        number(one, "PlaneCount") * number(one, "NumPlanes") for one in root.iterfind(".//{*}TiffData")
    )
    further = sum(
        (number(one, "End") - number(one, "Start")) / number(one, "Step")
        for one in root.iterfind(".//*[@End]")
    )
    return max(sizes, runs, further)
