"""Batches through Grain. A batch depends only on the settings and the step, on any number of hosts."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import grain
import numpy as np

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.patches import patch_at
from bbdm_jax.system import parallel

Example = dict[str, np.ndarray]
READ_THREADS = 8
BATCHES_AHEAD = 2
ROTATED_SHARE = 0.7
"""The fraction of training with random rotations. The rest learns directional effects, like shadows."""


@dataclass(frozen=True)
class Source:
    """Random access to examples. `load(i, rng)` is augmented by `rng`, or not at all if that is None.

    With `rotate`, training also applies random 90-degree rotations in its early steps.
    """

    count: int
    load: Callable[[int, np.random.Generator | None], Example]
    rotate: bool = False


def image_source(examples: Examples) -> Source:
    """Pairs with the same random flip and crop on both sides. A 3-D patch without `rng` is placed by i."""

    def load(i: int, rng: np.random.Generator | None) -> Example:
        flip = rng is not None and examples.spec.flip and bool(rng.integers(2))
        if examples.spec.is_3d:
            source, target = patch_at(examples, i, rng or np.random.default_rng(i), flip)
        else:
            source, target = examples.load(i, flip=flip, rng=rng, neighbours=True)
        if not examples.labelled:
            return {"source": source, "target": target}
        return {
            "source": source,
            "target": target[..., :-1],
            "regions": (target[..., -1:] != 0).astype(np.float32),
        }

    return Source(len(examples), load, examples.spec.turns == "early")


def thinned(source: Source, most: int) -> Source:
    """At most this many of its examples, evenly spread."""
    count = min(source.count, most)
    return Source(count, lambda i, rng: source.load(i * source.count // count, rng), source.rotate)


def training_batches(
    source: Source, batch_size: int, seed: int, start: int, stop: int
) -> Generator[Example, None, None]:
    """This host's rows of the batches of steps start to stop-1. Each epoch is a new order of all examples."""
    order = grain.MapDataset.range(source.count).shuffle(seed).repeat()

    def load(slot: int) -> Example:
        rng = np.random.default_rng([seed, slot])
        example = source.load(int(order[slot]), rng)
        return (
            _rotated(example, rng) if source.rotate and slot // batch_size < ROTATED_SHARE * stop else example
        )

    return _batches(load, batch_size, start, stop)


def _rotated(example: Example, rng: np.random.Generator) -> Example:
    """Rotate by a random multiple of 90 degrees, or of 180 if the example is not square."""
    *_, height, width, _ = example["target"].shape
    quarters = int(rng.integers(4) if height == width else 2 * rng.integers(2))
    return {side: np.rot90(image, quarters, (-3, -2)) for side, image in example.items()}


def validation_batches(source: Source, batch_size: int) -> Iterator[tuple[Example, np.ndarray]]:
    """This host's rows of every example once, with their indices. The last batch is padded with index -1."""

    def load(slot: int) -> tuple[Example, np.int32]:
        return source.load(min(slot, source.count - 1), None), np.int32(slot if slot < source.count else -1)

    return _batches(load, batch_size, 0, -(-source.count // batch_size))


def padded_batches(
    load: Callable[[int], Example], span: range, batch_size: int
) -> Iterator[tuple[Example, int]]:
    """Whole batches on this host, each with its number of real rows. The last repeats its last row."""
    counts = [min(batch_size, len(span) - first) for first in range(0, len(span), batch_size)]
    slots = range(len(counts) * batch_size)
    return zip(_read(lambda k: load(span[min(k, len(span) - 1)]), slots, batch_size), counts, strict=True)


def _batches(
    load: Callable[[int], Any], batch_size: int, start: int, stop: int
) -> Generator[Any, None, None]:
    rows = parallel.host_share(batch_size)
    slots = range(start * len(rows), stop * len(rows))
    return _read(lambda k: load(k // len(rows) * batch_size + rows[k % len(rows)]), slots, len(rows))


def _read(load: Callable[[int], Any], slots: range, rows: int) -> Generator[Any, None, None]:
    examples = grain.MapDataset.range(slots.start, slots.stop).map(load)
    reading = grain.ReadOptions(READ_THREADS, max(BATCHES_AHEAD * rows, READ_THREADS))
    batches = examples.to_iter_dataset(reading).batch(rows)
    iterator = iter(grain.experimental.ThreadPrefetchIterDataset(batches, prefetch_buffer_size=BATCHES_AHEAD))
    try:
        yield from iterator
    finally:
        iterator.close()
