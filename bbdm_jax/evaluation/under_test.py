"""The models under test: a run's samples, a folder of outputs, and the two baselines."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation.cases import EvaluationCase, Reference, References, Size, resized
from bbdm_jax.methods.codec import match_channels
from bbdm_jax.run.workdir import Run
from bbdm_jax.system.threads import read_ahead

_BATCH_VALUES = 2**24  # Large images are not held a whole batch at a time.
_TRIED = 4  # Cases on which the better way to copy the source is chosen.


class Translating(Protocol):
    """The part of `Translator` that evaluation uses."""

    run: Run
    batch_size: int

    @property
    def translate(self) -> Callable[..., np.ndarray]: ...

    def bounds(self, sources: np.ndarray, level: float) -> np.ndarray: ...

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
    translator: Translating, references: References, label: str, *, steps: int, seed: int, samples: int
) -> ModelUnderTest:
    """What `bbdm sample` would write with these settings."""

    def translate(sources: np.ndarray, ids: list[ImageId]) -> np.ndarray:
        outputs = translator.translate(sources, ids, steps=steps, seed=seed, samples=samples)
        return np.concatenate([outputs, translator.bounds(sources, 0.9)], 1) if bounded else outputs

    run, size = translator.run, written_size(translator.run)
    facts, bounded = {"workdir": str(run.path), "steps": steps, "seed": seed}, run.method.has_interval
    cases = _computed(translator, references, size, 0, translate, bounded)
    return ModelUnderTest(label, references, cases, size, facts)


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
        given = references.model_input(reference, 0, (case.truth.shape[1], case.truth.shape[2]))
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

    If `bounded`, the last two images that `compute` returns are the ends of a prediction interval.
    """
    run = translator.run

    def read(reference: Reference) -> tuple[EvaluationCase, np.ndarray]:
        return references.load(reference, size(reference)), references.model_input(
            reference, side, neighbours=not side
        )

    def results(slices: Iterator[tuple[ImageId, np.ndarray]]) -> Iterator[np.ndarray]:
        for shape, alike in itertools.groupby(slices, lambda named: named[1].shape):
            rows = translator.batch_size
            if run.settings.data.fit == "crop":
                rows = min(rows, max(1, _BATCH_VALUES // int(np.prod(shape))))
            while batch := dict(itertools.islice(alike, rows)):
                for image, outputs in zip(batch, compute(np.stack([*batch.values()]), [*batch]), strict=True):
                    if not np.isfinite(outputs).all():
                        raise UserError(
                            f"The output of {run.path} for {image.name} is not finite. "
                            "Check that its training did not diverge."
                        )
                    yield outputs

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
            for case, given in read_ahead(read, some, depth(some)):
                begun.append(case)
                ids = [references.examples[i].image_id for i in case.reference.span[case.reference.slices]]
                yield from zip(ids, given, strict=True)

        made = results(slices())
        for first in made:
            case = begun.popleft()
            own = itertools.chain([first], itertools.islice(made, len(case.truth) - 1))
            images = np.stack([as_saved(outputs, case) for outputs in own], axis=1)
            yield (
                case._replace(outputs=images[:-2], bounds=images[-2:])
                if bounded
                else case._replace(outputs=images)
            )

    return cases
