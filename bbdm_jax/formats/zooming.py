"""A file's header, restated for a grid with other numbers of voxels over the same extent."""

from fractions import Fraction

from bbdm_jax.formats import geo
from bbdm_jax.formats.format import Format, Geometry, Header, Zoom

_STEP_KEYS = {
    "T": ("TimeIncrement", "finterval"),
    "Z": ("PhysicalSizeZ", "spacing"),
    "Y": ("PhysicalSizeY",),
    "X": ("PhysicalSizeX",),
}


def zoomed(header: Header, format: Format, volume: tuple[int, ...]) -> Header:
    """The header that the file would have with a `volume` of that shape at each time point."""
    zoom, (depth, _, _, channels) = Zoom(header.volume, volume), header.shape
    if geometry := header.geometry:
        geometry = geometry._replace(
            affine=geometry.affine @ zoom.matrix,
            spacing=tuple(size * step for size, step in zip(geometry.spacing, zoom.steps, strict=True)),
            digest=geometry.digest + repr(volume).encode(),
        )
        geometry = (format.zoom or _of_marks)(geometry, zoom)
    shape = depth // zoom.old[0] * volume[0], volume[1], volume[2], channels
    return header._replace(shape=shape, geometry=geometry, period=volume[0] * bool(header.period))


def _of_marks(geometry: Geometry, zoom: Zoom) -> Geometry:
    marks = geometry.native
    metadata, resolution = dict(marks.metadata), dict(marks.resolution)
    if marks.kind == "imagej" and zoom.steps[0] != 1:
        metadata.setdefault("spacing", 1)  # ImageJ omits it when it is 1.
    for axis, step in marks.axes.steps(zoom).items():
        metadata |= {key: metadata[key] * step for key in _STEP_KEYS[axis] if key in metadata}
        if (origin := f"{axis.lower()}origin") in metadata:  # In pixels.
            metadata[origin] /= step
    if resolution:
        per_unit = zip(resolution["resolution"], zoom.old[:0:-1], zoom.new[:0:-1], strict=True)
        resolution["resolution"] = [float(Fraction(*own) * new / old) for own, old, new in per_unit]
    place = geo.zoomed(marks.place, zoom) if marks.place else {}
    marks = marks._replace(
        axes=marks.axes.zoomed(zoom), metadata=metadata, resolution=resolution, place=place
    )
    irregular = geometry.irregular and (geometry.irregular[0], geo.numbers_of(place))
    return geometry._replace(native=marks, irregular=irregular)
