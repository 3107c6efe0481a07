"""Batches through Grain. A batch depends only on the settings and the step, on any number of hosts."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import grain
import jax
import numpy as np

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.patches import Example, Patches, as_example, quarter_turns
from bbdm_jax.system import cores, parallel

MAX_THREADS = 16
ROTATED_SHARE = 0.7
"""The fraction of training with random rotations. The rest learns directional effects, like shadows."""
_FEW_EXAMPLES = 64
"""Below this NumPy shuffles. Grain's shuffle walks 65,536 indices in an epoch, however short that is."""


class Table(Protocol):
    """Examples that a device can hold and augment."""

    def arrays(self, room: float) -> Example | None:
        """All that the examples are made of, or None if that takes more than `room` bytes."""

    def draw(self, i: int, rng: np.random.Generator, rotate: bool) -> Any:
        """A tree of a few numbers that stands for an augmented example."""

    def gather(self, arrays: Example, drawn: Any, /) -> Example:
        """That example, in JAX."""


@dataclass(frozen=True)
class Source:
    """Random access to examples. `load(i, rng)` is augmented by `rng`, or not at all if that is None.

    With `rotate`, training calls `load(i, rng, True)` in its early steps, for random 90-degree rotations too.
    A `table` gives the same examples for the same `rng`.
    """

    count: int
    load: Callable[..., Example]
    rotate: bool = False
    table: Table | None = None


def image_source(examples: Examples) -> Source:
    """Pairs with the same random flip, crop and rotation on both sides."""

    def with_hole(i: int, rng: np.random.Generator | None, rotate: bool = False) -> Example:
        sides = examples.load(i, flip=bool(rng and examples.spec.flip and rng.integers(2)), rng=rng)
        quarters = quarter_turns(examples.spec.shape, rng) if rng and rotate else 0
        source, target = (np.rot90(side, quarters) for side in sides)
        return as_example(source, target, examples.labelled)

    rotate, patches = examples.spec.turns == "early", Patches(examples)
    if examples.spec.task == "inpainting":
        return Source(len(examples), with_hole, rotate)
    return Source(len(examples), patches.load, rotate, patches)


def thinned(source: Source, most: int) -> Source:
    """At most this many of its examples, evenly spread, to validate on."""
    count = min(source.count, most)
    return Source(count, lambda i, rng: source.load(i * source.count // count, rng))


def training_batches(
    source: Source, batch_size: int, seed: int, start: int, stop: int
) -> Generator[Example, None, None]:
    """This host's rows of the batches of steps start to stop-1. Each epoch is a new order of all examples."""

    def load(i: int, rng: np.random.Generator, rotate: bool) -> Example:
        return source.load(i, rng, True) if rotate else source.load(i, rng)

    return _batches(
        _by_slot(load, source, batch_size, seed, stop), batch_size, range(start, stop), _threads()
    )


def training_draws(
    source: Source, batch_size: int, seed: int, start: int, stop: int
) -> Generator[Any, None, None]:
    """The same batches, as its table draws them. That is all Python, so more threads would gain nothing."""
    assert source.table
    return _batches(
        _by_slot(source.table.draw, source, batch_size, seed, stop), batch_size, range(start, stop), 1
    )


def _by_slot(
    make: Callable[[int, np.random.Generator, bool], Any],
    source: Source,
    batch_size: int,
    seed: int,
    stop: int,
) -> Callable[[int], Any]:
    """A slot is an example's place in the whole training."""
    index_at, rotated = _order(source.count, seed), ROTATED_SHARE * stop * source.rotate
    return lambda slot: make(
        int(index_at(slot)), np.random.default_rng([seed, slot]), slot // batch_size < rotated
    )


def _order(count: int, seed: int) -> Callable[[int], Any]:
    """The index of the example in each slot."""
    if count >= _FEW_EXAMPLES:
        return grain.MapDataset.range(count).shuffle(seed).repeat().__getitem__
    # The count sets this stream apart from each slot's own.
    return lambda slot: np.random.default_rng([seed, slot // count, count]).permutation(count)[slot % count]


def validation_batches(source: Source, batch_size: int) -> Iterator[tuple[Example, np.ndarray]]:
    """This host's rows of every example once, with their indices. The last batch is padded with index -1."""

    def load(slot: int) -> tuple[Example, np.int32]:
        return source.load(min(slot, source.count - 1), None), np.int32(slot if slot < source.count else -1)

    return _batches(load, batch_size, range(-(-source.count // batch_size)), _threads())


def padded_batches(
    load: Callable[[int], Example], span: range, batch_size: int
) -> Iterator[tuple[Example, int]]:
    """Whole batches on this host, each with its number of real rows. The last repeats its last row."""
    counts = [min(batch_size, len(span) - first) for first in range(0, len(span), batch_size)]
    steps, rows, last = range(len(counts)), range(batch_size), len(span) - 1
    batches = _read(lambda k: load(span[min(k, last)]), steps, rows, batch_size, _threads())
    return zip(batches, counts, strict=True)


def _threads() -> int:
    """One for each core, since decoding and copying leave Python's lock. A second hides a disk's delay."""
    return min(max(cores.available(), 2), MAX_THREADS)


def _batches(
    load: Callable[[int], Any], batch_size: int, steps: range, threads: int
) -> Generator[Any, None, None]:
    return _read(load, steps, parallel.host_share(batch_size), batch_size, threads)


def _read(
    load: Callable[[int], Any], steps: range, rows: range, batch_size: int, threads: int
) -> Generator[Any, None, None]:
    """Each thread makes whole batches, and up to one more than there are threads wait in memory."""

    def batch(step: int) -> Any:
        return jax.tree.map(lambda *parts: np.stack(parts), *(load(step * batch_size + row) for row in rows))

    reading = grain.ReadOptions(threads, threads + 1)
    iterator = iter(grain.MapDataset.range(steps.start, steps.stop).map(batch).to_iter_dataset(reading))
    try:
        yield from iterator
    finally:
        iterator.close()
