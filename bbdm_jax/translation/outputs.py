"""The names and bytes of the files that one input's translation is saved as."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bbdm_jax.data import geometry, images, sheets, volumes
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.inputs import Input
from bbdm_jax.errors import UserError


@dataclass(frozen=True)
class Outputs:
    """What was asked for, for each input."""

    target: Domain
    samples: int
    summary: bool
    trajectory: bool

    def names(self, item: Input) -> list[str]:
        """Paths relative to the output folder, in the order of `encode`."""
        extension = images.EXTENSIONS[self._format(item)]
        if self.samples == 1:
            names = [item.name + extension]
        else:
            names = [f"{item.name}/output_{k}{extension}" for k in range(self.samples)]
        if self.summary:
            names.append(f"{item.name}/mean{extension}")
            names.append(f"{item.name}/spread{images.EXTENSIONS[self._spread_format(item)]}")
        if self.trajectory:
            names += [f"{item.name}/trajectory.png", f"{item.name}/trajectory.gif"]
        return names

    def encode(
        self,
        item: Input,
        slices: list[Float[np.ndarray, "samples height width channels"]],
        frames: Float[np.ndarray, "frames height width channels"] | None,
    ) -> dict[str, bytes]:
        """The content of each file, by name, from the model's output for each slice."""
        if not all(np.isfinite(one).all() for one in slices):
            raise UserError(
                f"The model's output for {item.name} is not finite. Check that its training did not diverge."
            )
        if item.volume:  # Its affine holds only on its own grid.
            height, width, _ = volumes.volume_shape(item.volume)
            resize = functools.partial(geometry.resize, size=(height, width), nearest=self.target.labels)
            slices = [np.stack([resize(sample) for sample in one]) for one in slices]
        samples = np.stack([self.target.from_model(one) for one in slices], axis=1)
        contents = [_encode(sample, self._format(item), item) for sample in samples]
        if self.summary:
            precision = np.result_type(samples.dtype, np.float32)
            mean, spread = samples.mean(0, dtype=precision), samples.std(0, dtype=precision)
            mean = mean if samples.dtype.kind == "f" else np.rint(mean)
            contents.append(_encode(mean.astype(samples.dtype), self._format(item), item))
            format = self._spread_format(item)
            spread = np.rint(spread).astype(np.uint8) if format == "png" else spread.astype(np.float32)
            contents.append(_encode(spread, format, item))
        if frames is not None:
            previews = self.target.preview(frames)
            contents += [sheets.encode_strip(previews), sheets.encode_animation(previews)]
        return dict(zip(self.names(item), contents, strict=True))

    def _format(self, item: Input) -> str:
        if item.volume:
            return "nifti"
        return "tiff" if self.target.format == "nifti" else self.target.format

    def _spread_format(self, item: Input) -> str:
        format = self._format(item)
        return "tiff" if format == "png" and not self.target.is_picture else format


def _encode(slices: volumes.Slices, format: str, item: Input) -> bytes:
    return (
        volumes.encode_volume(slices, item.volume) if item.volume else images.encode_image(slices[0], format)
    )
