"""The labelled image grids that training writes at each checkpoint."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import jax
import numpy as np

from bbdm_jax.data import resizing
from bbdm_jax.data.examples import Examples, filled
from bbdm_jax.data.planes import centre_of, planes_of
from bbdm_jax.data.sheets import save_sheet
from bbdm_jax.formats.format import ALL
from bbdm_jax.networks.params import Params
from bbdm_jax.run.workdir import Run
from bbdm_jax.training import budget
from bbdm_jax.training.stage import Preview

ROWS = 4
SAMPLES, VOLUME_SAMPLES = 4, 1
MAX_STEPS = 20
LEVEL = 0.9
_MAX_SIDE = 512  # Of a larger image or slice, the centre is shown.
_SHOWN_TILES, _MIN_SIDE = 3, 96  # Of a 2-D crop model's too, or previews would take as long as training.
_SMALLEST_CELL = 160
_WHOLE_VOXELS = 2**20  # Of a larger volume, a slab about each plane is translated.
_SURVEYED_SLICES = 32

Row = dict[str, np.ndarray]
"""Pictures in the model's range, by their columns' titles."""


class Translating(Protocol):
    """The part of `Translator` that previews use."""

    @property
    def translate(self) -> Callable[..., np.ndarray]: ...

    def estimate_and_bounds(self, sources: np.ndarray, level: float) -> np.ndarray: ...


def save_translations(run: Run, examples: Examples, translator: Translating, name: str) -> None:
    """Writes previews/<name>.png: a 3-D model's first case in three planes, or else a few images."""
    is_3d, steps = run.settings.data.is_3d, min(run.settings.sample.steps, MAX_STEPS)
    samples = _samples(run)

    def translated(i: int, source: np.ndarray, target: np.ndarray) -> Row:
        row = {"source": source}
        if run.method.has_interval:
            titles = "estimate", f"lower {LEVEL:.0%} bound", f"upper {LEVEL:.0%} bound"
            row |= zip(titles, translator.estimate_and_bounds(source[None], LEVEL)[0], strict=True)
        outputs = translator.translate(source[None], [examples[i].image_id], steps=steps, samples=samples)[0]
        return row | {f"output {k}": one for k, one in enumerate(outputs, 1)} | {"target": filled(target)}

    rows = list((_planes if is_3d else _images)(examples, translated))
    domains = {title: run.source if title == "source" else run.target for title in rows[0]}
    columns = {title: [domain.preview(row[title]) for row in rows] for title, domain in domains.items()}
    save_sheet(run.path / "previews" / f"{name}.png", columns, _SMALLEST_CELL)


def cost_in_steps(run: Run, examples: Examples) -> float:
    """Roughly how many training steps take as long as `save_translations`."""
    sides, patch = (
        [part.stop - part.start for part in _central(examples, examples.size_of(0))],
        run.method.patch,
    )
    pixels = min(ROWS, len(examples)) * math.prod(sides)
    if run.settings.data.is_3d:
        pixels = math.prod(shape := (len(examples.slab(0, _MAX_SIDE)), *sides))
        pixels *= np.minimum(np.divide(patch, shape), 1).sum() if pixels > _WHOLE_VOXELS else 1
    calls = run.method.calls(min(run.settings.sample.steps, MAX_STEPS))
    return budget.steps_to_translate(run, pixels * (1 + calls * _samples(run)))


def _samples(run: Run) -> int:
    most = VOLUME_SAMPLES if run.settings.data.is_3d else SAMPLES
    return most if run.method.has_samples(run.settings.sample.steps) else 1


def _central(examples: Examples, size: Sequence[int]) -> list[slice]:
    most, spec = _MAX_SIDE, examples.spec
    if spec.fit == "crop" and not spec.is_3d:
        most = min(max(_SHOWN_TILES * max(spec.shape), _MIN_SIDE), most)
    corner = resizing.crop_corner(tuple(size), (most, most), None)
    return [slice(start, min(start + most, side)) for start, side in zip(corner, size, strict=False)]


def _spread_out(count: int) -> list[int]:
    """Away from the ends, where a volume is empty."""
    rows = min(ROWS, count)
    return [(k + 1) * count // (rows + 1) for k in range(rows)]


def _images(examples: Examples, translated: Callable[..., Row]) -> Iterator[Row]:
    for i in _spread_out(len(examples)):
        source, target = examples.load_whole(i, neighbours=True)
        box = _central(examples, target.shape)
        yield translated(i, source[*box], target[*box])


def _planes(examples: Examples, translated: Callable[..., Row]) -> Iterator[Row]:
    slices, (rows, columns) = examples.slab(0, len(examples.pairs)), _central(examples, examples.size_of(0))
    step = math.ceil(len(slices) / _SURVEYED_SLICES)
    z, *in_plane = centre_of(examples.load_block(slices[::step], rows, columns)[1])
    shape = len(slices), rows.stop - rows.start, columns.stop - columns.start
    whole = None
    if math.prod(shape) <= _WHOLE_VOXELS:
        whole = translated(0, *examples.load_block(slices, rows, columns))
    views, covered = examples[0].case.views, examples[0].case.shape
    covered = (covered[0], *examples.spec.shape) if examples.spec.fit == "resize" else covered
    for plane in planes_of(views[0].grid if views else None, covered):
        index, thickness = (z * step, *in_plane)[plane.axis], examples.spec.patch_shape[plane.axis]
        first = 0 if whole else max(min(index - thickness // 2, shape[plane.axis] - thickness), 0)
        parts = [slice(first, first + thickness) if axis == plane.axis else ALL for axis in range(3)]
        spans = (range(one.stop)[one][part] for one, part in zip((rows, columns), parts[1:], strict=True))
        down, across = (slice(span.start, span.stop) for span in spans)
        row = whole or translated(0, *examples.load_block(slices[parts[0]], down, across))
        yield {title: plane.of(volume, index - first) for title, volume in row.items()}


def round_trips(run: Run, examples: Examples) -> Preview:
    """Sources and targets beside their VQGAN reconstructions, in vqgan/previews/<step>.png."""
    trip = jax.jit(run.method.codec.round_trip)

    def preview(weights: Params, step: int) -> None:
        columns = {}
        for name, images in examples.stacked(_spread_out(len(examples))).items():
            domain = examples.domains[name]
            columns[name] = domain.preview(images)
            columns[f"{name}, decoded"] = domain.preview(np.asarray(trip(weights, images)))
        save_sheet(run.path / "vqgan" / "previews" / f"{step:07d}.png", columns)

    return preview
