"""A caller's arrays as a model takes them, and its outputs as the caller does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import familiarity, levels, upscaling
from bbdm_jax.data.examples import filled, prepare_source, with_neighbours
from bbdm_jax.data.familiarity import Reference
from bbdm_jax.errors import UserError, log
from bbdm_jax.formats.pixels import check_values, without_nodata
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation.array_axes import Order, letters_of
from bbdm_jax.translation.inputs import warn_if_unlike, warn_of_unfamiliar
from bbdm_jax.translation.sampler import Sources

Compute = Callable[[Sources, bool, Sequence[str] | None], np.ndarray]
"""(images or one volume's slices, whether the latter, their names) -> outputs [n, k, h, w, c]."""


def translated(
    run: Run,
    reference: Reference | None,
    compute: Compute,
    images: Any,
    volume: bool,
    axes: str | None,
    names: Sequence[str] | None = None,
) -> tuple[np.ndarray, int]:
    """The outputs for arguments as `Translator` takes them, and the axis of the samples or bounds."""

    def of(images: Any, volume: bool, names: Sequence[str] | None) -> tuple[np.ndarray, bool]:
        sources, missing, single = _prepared(images, volume, run, reference)
        if names is not None and len(names) != (1 if volume else len(sources)):
            expected = "the volume one name" if volume else "one name for each"
            raise UserError(f"There are {len(sources)} images. Give {expected} or none.")
        return _marked(compute(sources, volume, names), missing[:, None]), single

    if not axes:
        if volume and (own := letters_of(run)) != ("ZYX", ""):
            log.warning(
                "The volume is taken as the model reads its files: as "
                f"{own[0]}{', with flips' * bool(own[1])}, "
                'which is not how nibabel or SimpleITK gives one. Name your array\'s axes, as in axes="XYZ".'
            )
        outputs, single = of(images, volume, names)
        return (outputs[0], 0) if single else (outputs, 1)
    order = Order.of(axes, run)
    items, single = order.split(images)
    if not order.is_volume:
        if volume:
            raise UserError(f"volume is true, but axes={axes!r} names no slices. Add Z.")
        return order.joined(list(of(items, False, names)[0]), single), int(not single)
    if len({item.shape for item in items}) != 1 or (names is not None and len(names) != len(items)):
        raise UserError("Give volumes of one size in each call, and one name for each or none.")
    each = (of(item, True, names and [names[k]])[0].swapaxes(0, 1) for k, item in enumerate(items))
    return order.joined(list(each), single), int(not single)


def _prepared(
    images: Any, volume: bool, run: Run, reference: Reference | None
) -> tuple[Sources, Bool[np.ndarray, "n h w"], bool]:
    """Normalise a user's images. Also returns their missing pixels, and whether it was a single image."""
    single = not volume and _is_one_image(images, run.source.channels)
    data, depth = run.settings.data, run.method.depth
    batch = [_as_image(image, data) for image in ([images] if single else images)]
    if not batch:
        raise UserError("There are 0 images. Give at least one.")
    sizes = {image.shape[:2] for image in batch}
    if len(sizes) > 1 and (data.fit == "crop" or volume):
        whose = "A volume's slices have one size" if volume else "A crop model's output has its input's size"
        raise UserError(f"{whose}. Give images of one size in each call.")
    domain = run.source_for(lambda: batch)
    sources: list[np.ndarray] = []
    unfamiliar = []
    for scan in [batch] if volume else [[image] for image in batch]:
        name = "the volume" if volume else f"image {len(sources)}"
        if data.upscale_factors and scan[0].ndim == 3:
            check_values(planes := np.ma.stack(scan), name)
            scan = list(upscaling.of_array(planes, data, volume))
        level = levels.of_array(np.ma.stack(scan)).level if domain.levels and scan[0].ndim == 3 else None
        sources += [prepare_source(image, name, data, domain, level) for image in scan]
        warn_if_unlike(own := np.stack(sources[-len(scan) :]), name, domain)
        box = filled(own[familiarity.measured_box(own.shape)])
        if (volume or not data.is_3d) and (reason := familiarity.verdict(reference, box).reason):
            unfamiliar.append(f"{name} {reason}")
    warn_of_unfamiliar(unfamiliar, 1 if volume else len(batch))
    missing, sources = np.isnan([source[..., 0] for source in sources]), list(map(filled, sources))
    if volume:
        return np.stack([with_neighbours(sources, k, depth) for k in range(len(sources))]), missing, False
    if depth > 1 or data.is_3d:
        log.warning(
            "This model looks at several slices, and these images are taken one by one, which is less "
            "accurate. If they are one volume's slices in order, pass volume=True, or axes with a Z."
        )
    return np.stack([with_neighbours([source], 0, depth) for source in sources]), missing, single


def _as_image(image: Any, data: DataSettings) -> np.ndarray:
    """With a channel axis, and masked where it holds no data."""
    image = np.asanyarray(image)
    image = image[..., None] if image.ndim == 2 else image
    if image.ndim != 3 or image.dtype.kind not in "buif" or data.legacy.no_headers or data.nodata == "none":
        return np.asarray(image)
    return without_nodata(image, None if data.nodata == "auto" else float(data.nodata))


def _marked(outputs: np.ndarray, missing: Bool[np.ndarray, "..."]) -> np.ndarray:
    if not missing.any():
        return outputs
    gaps = np.broadcast_to(missing[..., None], outputs.shape)
    return np.where(gaps, np.nan, outputs) if outputs.dtype.kind == "f" else np.ma.MaskedArray(outputs, gaps)


def _is_one_image(images: Any, channels: int) -> bool:
    """Three axes are one image, unless they can only be a batch of one-channel images."""
    if isinstance(images, list | tuple):
        return False
    shape = np.shape(images)
    return len(shape) < 3 or (len(shape) == 3 and (channels > 1 or shape[-1] <= 4))
