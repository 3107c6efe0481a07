"""The models under test: a run's samples, a folder of outputs, and the two baselines."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.data import resampling
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation.cases import EvaluationCase, Reference, References, Size, resized
from bbdm_jax.formats.pixels import masked
from bbdm_jax.formats.scan import volume_id
from bbdm_jax.methods.codec import match_channels
from bbdm_jax.methods.method import BOUNDS_LEVEL
from bbdm_jax.run.workdir import Run
from bbdm_jax.system.threads import read_ahead

_BATCH_VALUES = 2**24  # Large images are not held a whole batch at a time.
_TRIED = 4  # Cases on which the better way to copy the source is chosen.


class Translating(Protocol):
    """The part of `Translator` that evaluation uses."""

    run: Run
    batch_size: int

    @property
    def is_3d(self) -> bool: ...

    @property
    def translate(self) -> Callable[..., np.ndarray]: ...

    def has_samples(self, steps: int) -> bool: ...

    def of_fold(self, fold: int) -> "Translating": ...

    def estimate_and_bounds(self, sources: np.ndarray, level: float, *, cover: str) -> np.ndarray: ...

    def round_trip(self, targets: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class ModelUnderTest:
    """Anything that gives outputs to be scored.

    Attributes:
        cases: streams the given references, in order, each with its outputs.
        size: the size of a reference's outputs; None is the truth's own.
        facts: settings to record in the result.
        notes: warnings of anything that biases its scores.
    """

    label: str
    references: References
    cases: Callable[[Sequence[Reference]], Iterator[EvaluationCase]]
    size: Callable[[Reference], Size | None]
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()


def written_size(run: Run) -> Callable[[Reference], Size | None]:
    """The size at which `bbdm sample` writes. A scan with spatial geometry keeps its own grid."""

    def size(reference: Reference) -> Size | None:
        if run.settings.data.fit == "crop":
            return None
        if reference.views and (grid := reference.views[0].grid).scan.geometry:
            return grid.shape[1], grid.shape[2]
        return run.settings.data.shape

    return size


def sampled(
    translator: Translating,
    references: References,
    label: str,
    *,
    steps: int,
    seed: int,
    samples: int,
    cover: str = "all",
) -> ModelUnderTest:
    """What `bbdm sample` would write with these settings. A reference with a `fold` takes that model."""
    run, size = translator.run, written_size(translator.run)

    def translate(model: Translating, sources: np.ndarray, ids: list[ImageId]) -> np.ndarray:
        if not run.method.has_interval:
            return model.translate(sources, ids, steps=steps, seed=seed, samples=samples)
        bounded = model.estimate_and_bounds(sources, BOUNDS_LEVEL, cover=cover)
        if not model.has_samples(steps):
            return np.concatenate([bounded[:, :1].repeat(samples, 1), bounded], 1)
        return np.concatenate(
            [model.translate(sources, ids, steps=steps, seed=seed, samples=samples), bounded], 1
        )

    def cases(some: Sequence[Reference]) -> Iterator[EvaluationCase]:
        for fold, own in itertools.groupby(some, lambda one: one.fold):
            compute = functools.partial(translate, translator if fold is None else translator.of_fold(fold))
            yield from _computed(translator, references, size, 0, compute, run.method.has_interval)(list(own))

    facts = {"workdir": str(run.path), "steps": steps, "seed": seed}
    return ModelUnderTest(
        label, references, cases, size, facts | ({"cover": cover} if run.method.has_interval else {})
    )


def round_trip(
    translator: Translating, references: References, size: Callable[[Reference], Size | None]
) -> ModelUnderTest:
    """The targets, encoded and decoded: the ceiling for a latent model."""

    def decode(targets: np.ndarray, ids: list[ImageId]) -> np.ndarray:
        return translator.round_trip(targets)[:, None]

    return ModelUnderTest(
        "VQGAN round trip", references, _computed(translator, references, size, 1, decode), size
    )


def source_copied(model: ModelUnderTest) -> ModelUnderTest:
    """The identity baseline: the sources, rescaled to the targets' range if that lowers the error."""
    references = model.references
    source, target = references.examples.source, references.examples.target

    def copies(reference: Reference) -> tuple[EvaluationCase, np.ndarray, np.ndarray]:
        case = references.load(reference, model.size(reference))
        given = references.at_size(reference, 0, (case.truth.shape[1], case.truth.shape[2]))
        plain, stretched = (match_channels(x, target.channels) for x in (source.to_units(given), given))
        return case, target.as_stored(np.asarray(plain)), target.from_model(np.asarray(stretched))

    def errors(reference: Reference) -> list[float]:
        case, *both = copies(reference)
        return [np.abs(x[case.mask].astype(np.float64) - case.truth[case.mask]).mean() for x in both]

    alike = (source.low, source.high) == (target.low, target.high)
    better = 1 if alike else np.sum([errors(one) for one in references.limited(_TRIED).cases], 0).argmin()

    def copy(reference: Reference) -> EvaluationCase:
        case, *both = copies(reference)
        return case._replace(outputs=both[better][None])

    return ModelUnderTest(
        "Source copied", references, lambda some: read_ahead(copy, some, depth(some)), model.size
    )


def depth(some: Sequence[Reference]) -> int:
    """How many cases to read ahead."""
    return 1 if any(one.is_volume for one in some) else 4


def _computed(
    translator: Translating,
    references: References,
    size: Callable[[Reference], Size | None],
    side: int,
    compute: Callable[[np.ndarray, list[ImageId]], np.ndarray],
    bounded: bool = False,
) -> Callable[[Sequence[Reference]], Iterator[EvaluationCase]]:
    """Stream cases whose outputs `compute` makes from one side's slices, in batches that may span cases.

    If `bounded`, the last three images that `compute` returns are an estimate and its prediction interval.
    """
    run, examples = translator.run, references.resampled or references.examples

    def read(reference: Reference) -> tuple[EvaluationCase, list[tuple[ImageId, np.ndarray]]]:
        """The case, and what is translated of it: its slices, or for a 3-D model its time points."""
        given, span = references.model_input(reference, side), reference.model_span
        units = [(examples[i].image_id, image) for i, image in zip(span, given, strict=True)]
        if translator.is_3d:
            length = len(examples.pairs.volume_of(span[0]))
            units = [
                (volume_id(reference.name, z), given[z : z + length]) for z in range(0, len(span), length)
            ]
        return references.load(reference, size(reference)), units

    def results(slices: Iterator[tuple[ImageId, np.ndarray]]) -> Iterator[np.ndarray]:
        for shape, alike in itertools.groupby(slices, lambda named: named[1].shape):
            rows = translator.batch_size
            if run.settings.data.fit == "crop" or translator.is_3d:
                rows = min(rows, max(1, _BATCH_VALUES // int(np.prod(shape))))
            while batch := dict(itertools.islice(alike, rows)):
                for image, outputs in zip(batch, compute(np.stack([*batch.values()]), [*batch]), strict=True):
                    if not np.isfinite(outputs).all():
                        raise UserError(
                            f"The output of {run.path} for {image.name} is not finite. "
                            "Check that its training did not diverge."
                        )
                    yield from outputs.swapaxes(0, 1) if translator.is_3d else [outputs]

    def as_saved(outputs: np.ndarray, case: EvaluationCase) -> np.ndarray:
        outputs = resized(outputs, case.truth.shape[1:3], run.target.labels)
        if bounded:
            return np.concatenate(
                [run.target.from_model(outputs[:-2]), run.target.bounds(outputs[None, -2:])[0]]
            )
        return run.target.from_model(outputs)

    def cases(some: Sequence[Reference]) -> Iterator[EvaluationCase]:
        begun: collections.deque[EvaluationCase] = collections.deque()

        def slices() -> Iterator[tuple[ImageId, np.ndarray]]:
            for case, units in read_ahead(read, some, depth(some)):
                begun.append(case)
                yield from units

        made = results(slices())
        for first in made:
            reference = (case := begun.popleft()).reference
            own: Iterable[np.ndarray] = itertools.chain(
                [first], itertools.islice(made, len(reference.model_span) - 1)
            )
            if (views := examples[reference.model_span[0]].case.views) and views[0].is_resampled:
                own = _on_grid(
                    np.stack(list(own)), references.model_gaps(reference), case.truth.shape[:3], run
                )
            images = np.stack([as_saved(outputs, case) for outputs in own], axis=1)
            yield (
                case._replace(outputs=images[:-3], estimate=images[-3], bounds=images[-2:])
                if bounded
                else case._replace(outputs=images)
            )

    return cases


def _on_grid(
    outputs: Float[np.ndarray, "z images h w c"], gaps: np.ndarray | None, shape: tuple[int, ...], run: Run
) -> Float[np.ndarray, "slices images rows columns c"]:
    """Outputs at the model's spacing, resampled to their case's own shape."""
    volumes = [masked(volume, gaps) for volume in outputs.swapaxes(0, 1)]
    return np.stack([np.ma.getdata(resampling.to_shape(one, shape, run.target.labels)) for one in volumes], 1)
