"""The files that one input's translation is saved as: their names, formats and values."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bbdm_jax.data import resizing, sheets
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.resampling import resampled
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import ALL, Format, Header, Label
from bbdm_jax.formats.pixels import masked, missing_in
from bbdm_jax.system.ledger import Opener
from bbdm_jax.system.spool import Spool
from bbdm_jax.translation.inputs import Input, Sources
from bbdm_jax.translation.regions import Region


class Picture(NamedTuple):
    """One image or volume that is written. `stem` is its path without the extension."""

    stem: str
    format: Format
    dtype: np.dtype
    label: Label


def _label(what: str, number: int, image: bool = True) -> Label:
    return Label(f"Synthetic {what}, not acquired (bbdm-jax)", number, image)


@dataclass(frozen=True)
class Outputs:
    """Which outputs are written for each input. With `estimate`, the estimate replaces the one sample."""

    target: Domain
    samples: int
    summary: bool
    trajectory: bool
    estimate: bool = False
    level: float = 0.9
    cover: str = "all"

    def pictures(self, item: Input) -> list[Picture]:
        format, dtype = self._format(item), np.dtype(self.target.dtype)
        pictures = [
            Picture(
                item.name if self.samples == 1 else f"{item.name}/output_{k}",
                format,
                dtype,
                _label("estimate", 9001) if self.estimate else _label(f"sample {k}", 9100 + k),
            )
            for k in range(self.samples)
        ]
        for stem, end, number in (("low", "lower", 9004), ("high", "upper", 9005)) if self.summary else ():
            label = _label(
                f"{end} {100 * self.level:.5g}% bound{' in regions' * (self.cover != 'all')}",
                number,
                image=False,
            )
            pictures.append(Picture(f"{item.name}/{stem}", format, dtype, label))
        if self.summary and not self.estimate:
            exact = format if format.floats or self.target.is_picture else known.ANY_IMAGE
            is_colour = format.medical and self.target.is_colour
            real = self.target.float_type if exact.floats and not is_colour else np.dtype(np.uint8)
            pictures += [
                Picture(f"{item.name}/mean", format, dtype, _label(f"mean of {self.samples} samples", 9002)),
                Picture(
                    f"{item.name}/spread", exact, real, _label(f"SD of {self.samples} samples", 9003, False)
                ),
            ]
        return pictures

    def files(self, item: Input, picture: Picture) -> list[str]:
        return [
            picture.stem + ending for ending in picture.format.endings_of(item.like, self.target.channels)
        ]

    def names(self, item: Input) -> list[str]:
        """Paths relative to the output folder, in the order in which they are written."""
        names = [name for picture in self.pictures(item) for name in self.files(item, picture)]
        return names + [f"{item.name}/trajectory.png", f"{item.name}/trajectory.gif"] * self.trajectory

    def _format(self, item: Input) -> Format:
        if item.view and item.like:
            own, target = item.view.grid.scan.format, self.target
            holds = own.write and own.holds(np.dtype(target.dtype), target.channels)
            return own if holds and not (own.rounds and target.float_type == np.float64) else known.ANY_IMAGE
        own = known.FORMATS[self.target.format]
        return own if own.alone and not (own.is_plain and item.is_huge) else known.ANY_IMAGE


class Result:
    """One input's output images, filled piece by piece.

    If the input is too large for memory, they are memory-mapped files in `folder`. So are the model's
    outputs for a resampled input, until `finish` takes them back to its own grid.
    """

    def __init__(self, outputs: Outputs, item: Input, sources: Sources, folder: str | None) -> None:
        self._outputs, self._item, self._pictures = outputs, item, outputs.pictures(item)
        self._grid = item.view.grid if item.view and item.like else None
        self._size = (self._grid.shape if self._grid else sources.shape)[1:]
        shape = (*(item.like.shape[:3] if item.like else sources.shape), outputs.target.channels)
        self._view, self._unresampled = item.view, None
        if item.view and item.view.is_resampled:  # A last channel is 1 where there are no data.
            values = (outputs.samples + 2 * outputs.summary) * outputs.target.channels + 1
            self._unresampled = Spool((*sources.shape, values), np.dtype(np.float32), folder)
        in_memory = sources.in_memory and not self._unresampled
        self._values = [
            np.empty(shape, one.dtype) if in_memory else Spool(shape, one.dtype, folder)
            for one in self._pictures
        ]
        self._nodata = [_nodata(outputs.target, one, item.like) for one in self._pictures]
        declared = item.like is not None and item.like.declares_gaps
        self._declares, self._has_gaps = declared or bool(item.view and item.view.mask), False

    def add(
        self,
        z: int,
        region: Region,
        images: Float[np.ndarray, "images h w c"],
        missing: Bool[np.ndarray, "_ _"] | None,
    ) -> None:
        """`images` are the region's samples in the model's range, then the interval's two bounds, if any."""
        images = images[:, *region.within]
        if not np.isfinite(images).all():
            raise UserError(
                f"The model's output for {self._item.name} is not finite. "
                "Check that its training did not diverge."
            )
        if not self._unresampled:
            return self._store(z, region, images, missing)
        kept = self._unresampled.mapped()[z][region.kept]
        kept[..., :-1] = np.concatenate(list(images), -1)
        kept[..., -1] = 0 if missing is None else missing[region.within]

    def finish(self) -> None:
        """Call it after the last `add`."""
        if not ((spool := self._unresampled) and self._view):
            return
        own, target = self._view.on_own_grid, self._outputs.target

        def read(*box: slice) -> np.ndarray:
            values = spool[box]
            return masked(values[..., :-1], values[..., -1] > 0)

        for z in range(own.shape[0]):
            plane = resampled(read, self._view.shape, own.shape, (slice(z, z + 1), ALL, ALL), target.labels)
            images = np.stack(np.split(np.ma.getdata(plane)[0], plane.shape[-1] // target.channels, -1))
            self._store(z, Region(), images, missing_in(own.read(slice(z, z + 1))[0]))
        spool.close()

    def _store(self, z: int, region: Region, images: np.ndarray, missing: np.ndarray | None) -> None:
        target = self._outputs.target
        if not region.spans:  # The header's geometry is valid only at the scan's own size.
            size = self._size[0], self._size[1]
            images = np.stack([resizing.resize(image, size, nearest=target.labels) for image in images])
            if missing is not None and missing.shape != size:
                missing = resizing.resize(missing[..., None], size, nearest=True)[..., 0] > 0
        self._has_gaps |= missing is not None
        for picture, whole, part, nodata in zip(
            self._pictures, self._values, self._stored(images), self._nodata, strict=True
        ):
            if (
                picture.format.declares_nodata
                and picture.dtype.kind != "f"
                and (self._declares or missing is not None)
            ):
                part[part == nodata] += np.array(1 if nodata <= 0 else -1).astype(picture.dtype)
            if missing is not None:
                part[missing[region.within]] = nodata
            array = whole.mapped() if isinstance(whole, Spool) else whole
            (self._grid.reoriented(array) if self._grid else array)[z][region.kept] = part

    def write(self, begin: Opener, frames: Float[np.ndarray, "frames height width channels"] | None) -> None:
        outputs, item = self._outputs, self._item
        for picture, values, nodata in zip(self._pictures, self._values, self._nodata, strict=True):
            names, (depth, height, width, channels) = outputs.files(item, picture), values.shape

            def member(k: int, names: list[str] = names) -> AbstractContextManager[IO[bytes]]:
                return begin(names[k])

            like = item.like or Header((depth, height, width, channels), values.dtype)
            declared = nodata if self._declares or self._has_gaps else None
            assert picture.format.write
            like = like._replace(nodata=declared, modality=outputs.target.modality, label=picture.label)
            is_fine = outputs.target.float_type == np.float64
            picture.format.write(values, like._replace(needs_float64=is_fine), member)
        if frames is not None:
            previews, encoders = (
                outputs.target.preview(frames),
                (sheets.encode_strip, sheets.encode_animation),
            )
            for name, encode in zip(outputs.names(item)[-2:], encoders, strict=True):
                with begin(name) as file:
                    file.write(encode(previews))

    def notes(self) -> dict[str, str]:
        picture, like = self._pictures[0], self._item.like
        if like and like.geometry and like.geometry.space and self._grid:
            own = self._grid.scan.format
            if own.write and own is not picture.format:
                return {
                    "format": f"{own.title} cannot hold outputs of {self._outputs.target}, so those of "
                    f"{self._item.name} are OME-TIFF, which keeps the spacing but not the position. "
                    "For both, convert the inputs to NIfTI."
                }
        if not self._has_gaps or picture.format.declares_nodata or picture.dtype.kind == "f":
            return {}
        return {
            "gaps": f"{self._item.name} has pixels with no data, which {picture.dtype} "
            f"{picture.format.title} cannot mark. Its outputs hold {self._nodata[0]} there."
        }

    def close(self) -> None:
        for values in (*self._values, self._unresampled):
            if isinstance(values, Spool):
                values.close()

    def _stored(self, images: Float[np.ndarray, "images h w c"]) -> list[np.ndarray]:
        outputs = self._outputs
        parts = list(samples := outputs.target.from_model(images[: outputs.samples]))
        if outputs.summary:
            parts += list(outputs.target.bounds(images[None, outputs.samples :])[0])
        if outputs.summary and not outputs.estimate:
            # In float32, the squares of values near 1e30 would overflow, and those near 1e-30 vanish.
            moments = (
                samples.mean(0, dtype=np.result_type(samples.dtype, np.float32)),
                samples.std(0, dtype=float),
            )
            for picture, values in zip(self._pictures[-2:], moments, strict=True):
                parts.append((values if picture.dtype.kind == "f" else np.rint(values)).astype(picture.dtype))
        return parts


def _nodata(target: Domain, picture: Picture, like: Header | None) -> float:
    """The value that marks missing pixels in an output file.

    It is the first that fits of: the training targets' nodata value; the input's, if it lies outside the
    targets' range; NaN, or an end of the integer type. An integer format that cannot declare a nodata value
    gets the lowest training value.
    """
    is_float, low, high = picture.dtype.kind == "f", min(target.low), max(target.high)
    if not picture.format.declares_nodata:
        return math.nan if is_float else round(low)
    is_spread = picture.stem.endswith("/spread") and is_float
    if target.nodata is not None and not is_spread:
        candidates = [target.nodata]
    else:
        candidates = (
            [like.nodata]
            if like and like.nodata is not None and not min(low, 0) <= like.nodata <= high
            else []
        )
    if is_float:
        largest = float(np.finfo(picture.dtype).max)
        return (
            min(max(candidates[0], -largest), largest)
            if candidates and not math.isnan(candidates[0])
            else math.nan
        )
    limits = np.iinfo(picture.dtype)
    fitting = [value for value in candidates if limits.min <= value <= limits.max and value % 1 == 0]
    return (
        int(fitting[0]) if fitting else limits.max if low <= limits.min and high < limits.max else limits.min
    )
