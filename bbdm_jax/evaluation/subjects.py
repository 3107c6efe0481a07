"""The things that get scored: a run's samples, a folder of outputs, and the two baselines."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.errors import UserError
from bbdm_jax.model import match_channels
from bbdm_jax.run.workdir import Run
from bbdm_jax.system.threads import read_ahead

_BATCH_VALUES = 2**24  # Large images are not held a whole batch at a time.


class Translating(Protocol):
    """What evaluation asks of a `Translator`."""

    run: Run
    batch_size: int

    @property
    def translate(self) -> Callable[..., np.ndarray]: ...

    def round_trip(self, targets: np.ndarray) -> np.ndarray: ...


class Case(NamedTuple):
    """One input, in the model's range."""

    name: str
    source: Float[np.ndarray, "h w _"]
    target: Float[np.ndarray, "h w c"]
    outputs: Float[np.ndarray, "samples h w c"]


@dataclasses.dataclass(frozen=True)
class References:
    """The pairs that outputs are held against: those at `indices` of `examples`."""

    examples: Examples
    indices: Sequence[int]
    split: str
    description: str
    has_sources: bool = True

    def __len__(self) -> int:
        return len(self.indices)

    def name(self, i: int) -> str:
        return self.examples.name(self.indices[i])

    def limited(self, limit: int | None) -> "References":
        """At most `limit` pairs, evenly spaced."""
        count = min(limit or len(self), len(self))
        return dataclasses.replace(self, indices=[self.indices[i * len(self) // count] for i in range(count)])

    def load(self, i: int, size: tuple[int, ...] | None = None) -> Case:
        """A pair with no outputs yet, at `size` or else as translation sees it."""
        examples = self.examples
        if size:
            spec = dataclasses.replace(examples.spec, fit="resize", size=f"{size[0]}x{size[1]}")
            examples = dataclasses.replace(examples, spec=spec)
        source, target = examples.load_whole(self.indices[i])
        return Case(self.name(i), source, as_saved(target, examples.target), np.empty((0, *target.shape)))


@dataclasses.dataclass(frozen=True)
class Subject:
    """`cases(positions)` streams those of the references, in order, each with its outputs.

    `pair(position)` is one reference alone, at the size of its outputs. `facts` go into the result.
    """

    label: str
    references: References
    cases: Callable[[Sequence[int]], Iterator[Case]]
    pair: Callable[[int], Case]
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)


def sampled(
    translator: Translating, references: References, label: str, *, steps: int, seed: int, samples: int
) -> Subject:
    """What `bbdm sample` would write with these settings."""

    def translate(batch: list[Case]) -> np.ndarray:
        sources, names = np.stack([case.source for case in batch]), [case.name for case in batch]
        return translator.translate(sources, names, steps=steps, seed=seed, samples=samples)

    facts = {"workdir": str(translator.run.path), "steps": steps, "seed": seed}
    cases = _computed(translator, references.load, translate)
    return Subject(label, references, cases, references.load, facts)


def round_trip(translator: Translating, references: References, pair: Callable[[int], Case]) -> Subject:
    """The targets, encoded and decoded: the ceiling for a latent model."""

    def decode(batch: list[Case]) -> np.ndarray:
        return translator.round_trip(np.stack([case.target for case in batch]))[:, None]

    return Subject("VQGAN round trip", references, _computed(translator, pair, decode), pair)


def source_copied(subject: Subject) -> Subject:
    """The sources given back unchanged, their range and channels mapped onto the targets'."""

    def copy(position: int) -> Case:
        case = subject.pair(position)
        outputs = np.asarray(match_channels(case.source[None], case.target.shape[-1]))  # type: ignore[arg-type]
        return case._replace(outputs=as_saved(outputs, subject.references.examples.target))

    return Subject("Source copied", subject.references, lambda some: read_ahead(copy, some), subject.pair)


def as_saved(x: Float[np.ndarray, "*shape c"], domain: Domain) -> Float[np.ndarray, "*shape c"]:
    """Rounded and clipped as a file would be, so that a run scores the same as its saved outputs."""
    return domain.scale(domain.from_model(x).reshape(-1, *x.shape[-2:])).reshape(x.shape)


def _computed(
    translator: Translating, pair: Callable[[int], Case], compute: Callable[[list[Case]], np.ndarray]
) -> Callable[[Sequence[int]], Iterator[Case]]:
    def cases(positions: Sequence[int]) -> Iterator[Case]:
        for shape, alike in itertools.groupby(read_ahead(pair, positions), lambda case: case.target.shape):
            size = translator.batch_size
            if translator.run.settings.data.fit == "crop":
                size = min(size, max(1, _BATCH_VALUES // int(np.prod(shape))))
            while batch := list(itertools.islice(alike, size)):
                for case, outputs in zip(batch, compute(batch), strict=True):
                    if not np.isfinite(outputs).all():
                        raise UserError(
                            f"The output of {translator.run.path} for {case.name} is not finite. "
                            "Check that its training did not diverge."
                        )
                    yield case._replace(outputs=as_saved(outputs, translator.run.target))

    return cases
