"""The report's examples: which planes are shown, and their pictures and maps."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.planes import Plane, planes_of
from bbdm_jax.data.sheets import encode_thumbnail
from bbdm_jax.evaluation.cases import EvaluationCase, Reference, References
from bbdm_jax.evaluation.metrics import METRICS
from bbdm_jax.evaluation.scoring import Scores
from bbdm_jax.evaluation.under_test import ModelUnderTest

Map = Float[np.ndarray, "h w"]

_RANKINGS = ("mae", "psnr", "ssim", "crps", "lpips")  # Cases are ranked by the first there is.
_AXES = "slice", "row", "column"
_PER_RANK, _SAMPLES, _SIDE = 3, 2, 384
_TOO_LOW, _RIGHT, _TOO_HIGH, _UNSCORED = (33, 80, 172), (255, 255, 255), (178, 24, 43), (200, 200, 200)


class Choice(NamedTuple):
    """A case's plane `at` an index of one `axis`, and why it is shown. `place` is empty for an image."""

    rank: str
    name: str
    axis: int
    at: int
    place: str


class Example(NamedTuple):
    """The pictures and maps that the report shows for one plane.

    Attributes:
        given, outputs: PNG files by title.
        error, spread: the error of the samples' mean, and their standard deviation. Both are fractions of the
            data range, in the channel where they are largest, and NaN where nothing is scored.
    """

    choice: Choice
    given: dict[str, bytes]
    outputs: dict[str, bytes]
    error: Map
    spread: Map | None


def ranking(scores: Scores) -> str:
    return next((name for name in _RANKINGS if name in scores.ratios), "")


def choose(references: References, scores: Scores, several: bool) -> list[Choice]:
    """The best, median and worst cases: fewer if `several` models share them, or if they are volumes.

    A volume is shown in three planes through its content, and in the slice with the most error.
    """
    cases, order, volumes = references.cases, list(range(len(references))), references.cases[0].is_volume
    if name := ranking(scores):
        order.sort(key=lambda i: METRICS[name].badness(scores.of_case(name, i) or 0.0))
    each = 1 if several or volumes else min(_PER_RANK, max(1, len(order) // 3))
    middle = (len(order) - each) // 2
    ranks = {"Best": order[:each], "Median": order[middle : middle + each], "Worst": order[-each:]}
    if len(order) < 3 or not name:
        ranks = {"": sorted({order[0], order[middle], order[-1]}, key=order.index)}
    choices = []
    for rank, position in ((rank, i) for rank, positions in ranks.items() for i in positions):
        case, row = cases[position], scores.rows[position]
        *centre, worst = row.shown
        if row.shape[1] == 1:
            choices.append(Choice(rank, case.name, 0, 0, ""))
            continue
        for plane in _planes(case, row.shape[1:4]):
            where = f"{plane.name} plane, {_AXES[plane.axis]} {centre[plane.axis]}"
            choices.append(Choice(rank, case.name, plane.axis, centre[plane.axis], where))
        if worst != centre[0]:
            choices.append(Choice(rank, case.name, 0, worst, f"slice {worst}, the one with the most error"))
    return choices


def examples(model: ModelUnderTest, choices: Sequence[Choice]) -> list[Example]:
    """Examples for those `choices` that the model has. Scoring keeps no images, so they are recomputed."""
    references, shown = model.references, []
    by_name = {case.name: case for case in references.cases}
    by_case = [
        (name, list(own)) for name, own in itertools.groupby(choices, lambda one: one.name) if name in by_name
    ]
    for (_, own), case in zip(by_case, model.cases([by_name[name] for name, _ in by_case]), strict=True):
        _, height, width = shape = case.mask.shape
        source = references.at_size(case.reference, 0, (height, width)) if references.has_sources else None
        planes = {plane.axis: plane for plane in _planes(case.reference, shape)}
        shown += [
            _example(references, one, planes[one.axis], case, source)
            for one in own
            if one.at < shape[one.axis]
        ]
    return shown


def _planes(reference: Reference, shape: Sequence[int]) -> list[Plane]:
    return planes_of(reference.views[1].grid if reference.views and shape[0] > 1 else None, shape)


def _example(
    references: References, choice: Choice, plane: Plane, case: EvaluationCase, source: np.ndarray | None
) -> Example:
    def cut(volume: np.ndarray) -> np.ndarray:
        return plane.of(volume, choice.at)

    def picture(values: np.ndarray) -> bytes:
        return encode_thumbnail(references.scale.preview(references.unit(values)), _SIDE)

    truth, mask, outputs, given = cut(case.truth), cut(case.mask), np.stack([*map(cut, case.outputs)]), {}
    if source is not None:
        given["Source"] = encode_thumbnail(references.examples.source.preview(cut(source)), _SIDE)
    given["Target"] = picture(truth)
    varies = bool((outputs != outputs[0]).any())
    pictures = {"Output": picture(outputs[0])}
    if varies:
        pictures = {f"Sample {k}": picture(one) for k, one in enumerate(outputs[:_SAMPLES], 1)}
        pictures["Mean"] = picture(outputs.mean(0, np.float64))
    if case.estimate is not None and case.bounds is not None:
        both = zip(
            ("Estimate", "Lower 90% bound", "Upper 90% bound"), (case.estimate, *case.bounds), strict=True
        )
        pictures |= {title: picture(cut(volume)) for title, volume in both}
    error = _map((outputs.mean(0, np.float64) - truth) / references.span, mask)
    spread = _map(outputs.std(0, np.float64, ddof=1) / references.span, mask) if varies else None
    return Example(choice, given, pictures, error, spread)


def limit(shown: Sequence[Example], unit: float) -> float:
    """The error at which the maps' colours saturate: the 99th percentile, rounded to one digit of `unit`."""
    errors = np.abs(np.concatenate([example.error.ravel() for example in shown]))
    errors = errors[errors > 0]
    high = float(np.quantile(errors, 0.99) if len(errors) else 0.01) / unit
    decade = 10.0 ** math.floor(math.log10(high))
    return round(high / decade) * decade * unit


def coloured(values: Map, full: float) -> bytes:
    """A PNG file: blue below zero, white at it, red above, and grey where nothing is scored."""
    stops = np.array([_TOO_LOW, _RIGHT, _TOO_HIGH]).T
    colours = np.stack([np.interp(np.nan_to_num(values), (-full, 0, full), stop) for stop in stops], -1)
    return encode_thumbnail(np.where(np.isnan(values)[..., None], _UNSCORED, colours).astype(np.uint8), _SIDE)


def _map(values: Float[np.ndarray, "h w c"], mask: np.ndarray) -> Map:
    """Downsample for display, keeping each block's largest value, since averaging would hide errors."""
    step = math.ceil(max(mask.shape) / _SIDE)
    inside = np.where(mask[..., None], values, np.nan)
    padded = np.pad(inside, [*((0, -side % step) for side in mask.shape), (0, 0)], "edge")
    blocks = padded.reshape(len(padded) // step, step, padded.shape[1] // step, -1).swapaxes(1, 2)
    rows = blocks.reshape(*blocks.shape[:2], -1)
    largest = np.nan_to_num(np.abs(rows), nan=-1).argmax(-1, keepdims=True)
    return np.take_along_axis(rows, largest, -1)[..., 0].astype(np.float32)
