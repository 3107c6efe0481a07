"""The names and bytes of the files that one input's translation is saved as."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bbdm_jax.data import resizing, sheets
from bbdm_jax.data.domain import Domain
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Format
from bbdm_jax.formats.scan import encode
from bbdm_jax.translation.inputs import Input


@dataclass(frozen=True)
class Outputs:
    """What was asked for, for each input. With `estimate`, that takes the one sample's place."""

    target: Domain
    samples: int
    summary: bool
    trajectory: bool
    estimate: bool = False
    level: float = 0.9

    def names(self, item: Input) -> list[str]:
        """Paths relative to the output folder, in the order of `encode`."""
        extension = self._format(item).endings[0]
        if self.samples == 1:
            names = [item.name + extension]
        else:
            names = [f"{item.name}/output_{k}{extension}" for k in range(self.samples)]
        if self.summary:
            names += [f"{item.name}/low{extension}", f"{item.name}/high{extension}"]
        if self.summary and not self.estimate:
            names.append(f"{item.name}/mean{extension}")
            names.append(f"{item.name}/spread{self._spread_format(item).endings[0]}")
        if self.trajectory:
            names += [f"{item.name}/trajectory.png", f"{item.name}/trajectory.gif"]
        return names

    def encode(
        self,
        item: Input,
        slices: list[Float[np.ndarray, "images height width channels"]],
        frames: Float[np.ndarray, "frames height width channels"] | None,
    ) -> dict[str, bytes]:
        """The content of each file, by name, from each slice's samples, and after them its low and high."""
        if not all(np.isfinite(one).all() for one in slices):
            raise UserError(
                f"The model's output for {item.name} is not finite. Check that its training did not diverge."
            )
        if item.scan and item.geometry:  # It holds only on the scan's own grid.
            *_, height, width, _ = item.scan.header.shape
            resize = functools.partial(resizing.resize, size=(height, width), nearest=self.target.labels)
            slices = [np.stack([resize(sample) for sample in one]) for one in slices]
        samples = np.stack([self.target.from_model(one[: self.samples]) for one in slices], axis=1)
        contents = [encode(sample, self._format(item), item.scan) for sample in samples]
        if self.summary:
            bounds = self.target.bounds(np.stack([one[self.samples :] for one in slices]))
            contents += [encode(bound, self._format(item), item.scan) for bound in bounds.swapaxes(0, 1)]
        if self.summary and not self.estimate:
            precision = np.result_type(samples.dtype, np.float32)
            mean, spread = samples.mean(0, dtype=precision), samples.std(0, dtype=precision)
            mean = mean if samples.dtype.kind == "f" else np.rint(mean)
            contents.append(encode(mean.astype(samples.dtype), self._format(item), item.scan))
            format = self._spread_format(item)
            spread = spread.astype(np.float32) if format.floats else np.rint(spread).astype(np.uint8)
            contents.append(encode(spread, format, item.scan))
        if frames is not None:
            previews = self.target.preview(frames)
            contents += [sheets.encode_strip(previews), sheets.encode_animation(previews)]
        return dict(zip(self.names(item), contents, strict=True))

    def _format(self, item: Input) -> Format:
        source = item.scan.format if item.scan else known.PICTURE
        return known.for_output(known.FORMATS[self.target.format], source)

    def _spread_format(self, item: Input) -> Format:
        format = self._format(item)
        return format if format.floats or self.target.is_picture else known.ANY_IMAGE
