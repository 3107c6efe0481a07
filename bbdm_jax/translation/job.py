"""One host's share of a sampling job. Threads read ahead and write behind while the devices compute."""

import errno
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from bbdm_jax.data.examples import with_neighbours
from bbdm_jax.data.tasks import Image
from bbdm_jax.errors import UserError
from bbdm_jax.system import parallel
from bbdm_jax.system.ledger import checksum
from bbdm_jax.system.threads import or_mistake, read_ahead
from bbdm_jax.translation.destination import Destination
from bbdm_jax.translation.inputs import Input
from bbdm_jax.translation.intervals import about_samples
from bbdm_jax.translation.translator import Translator

_THREADS = 4
_BATCH_VALUES = 2**24  # Large images are not held a whole batch at a time.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES)  # Every later write would fail too.


@dataclass
class JobResult:
    """Counts of inputs over all hosts, and a message for each input that failed."""

    written: int = 0
    skipped: int = 0
    failures: list[str] = field(default_factory=list)


@dataclass
class _Work:
    item: Input
    checksum: str
    sources: list[Image]
    results: list[np.ndarray] = field(default_factory=list)


class Job:
    """Read -> batch -> translate -> write, with a bounded queue at either end."""

    def __init__(self, translator: Translator, destination: Destination, sampling: dict[str, Any]) -> None:
        self.translator, self.destination = translator, destination
        self.sampling, self.batch_size = sampling, translator.batch_size
        self._tiled = translator.run.settings.data.fit == "crop"
        self._depth = translator.run.model.depth
        self.result = JobResult()
        self.writing: deque[tuple[Input, Future[None]]] = deque()

    def run(self, items: Sequence[Input]) -> JobResult:
        # Inputs of unknown size are queued two at a time, others a batch at a time.
        large = self._tiled or any(item.scan and item.scan.is_stack for item in items)
        depth = 2 if large else self.batch_size
        self.progress = tqdm(total=len(items), unit="input", disable=None if parallel.is_lead() else True)
        with self.progress, ThreadPoolExecutor(_THREADS) as writers:
            for batch in self._batches(self._unfinished(items, depth)):
                self._translate(batch)
                for work, position in batch:
                    if position == len(work.sources) - 1:
                        written = writers.submit(self._write, work, self._frames(work))
                        self.writing.append((work.item, written))
                self._wait_for_writes(leave=depth)
            self._wait_for_writes(leave=0)
        return self.result

    def _unfinished(self, items: Sequence[Input], depth: int) -> Iterator[_Work]:
        for item, work in zip(items, read_ahead(or_mistake(read_work), items, depth), strict=True):
            if isinstance(work, UserError):
                self._fail(item, work, "an earlier version of the input")
            elif self.destination.is_finished(item, work.checksum):
                self.destination.keep(item)
                self.result.skipped += 1
                self.progress.update()
            else:
                yield work

    def _batches(self, works: Iterable[_Work]) -> Iterator[list[tuple[_Work, int]]]:
        """Slices of one shape, each as its input and its position there."""
        batch: list[tuple[_Work, int]] = []
        for work in works:
            if batch and batch[0][0].sources[0].shape != work.sources[0].shape:
                yield batch
                batch = []
            for position, source in enumerate(work.sources):
                batch.append((work, position))
                values = len(batch) * source.size * self.destination.outputs.samples
                if len(batch) == self.batch_size or (self._tiled and values >= _BATCH_VALUES):
                    yield batch
                    batch = []
        if batch:
            yield batch

    def _translate(self, batch: list[tuple[_Work, int]]) -> None:
        sources = np.stack([self._given(work, position) for work, position in batch])
        names = [work.item.slice_name(position) for work, position in batch]
        translator, wanted = self.translator, self.destination.outputs
        if wanted.estimate:
            results = translator.estimated(sources)[:, None]
        else:
            results = translator.translate(sources, names, samples=wanted.samples, **self.sampling)
        if wanted.summary:
            own = translator.run.model.process.estimates
            bounds = translator.bounds(sources, wanted.level) if own else about_samples(results, wanted.level)
            results = np.concatenate([results, bounds], 1)
        for (work, _), result in zip(batch, results, strict=True):
            work.results.append(result)

    def _given(self, work: _Work, position: int) -> Image:
        return with_neighbours(work.sources, position, self._depth)

    def _frames(self, work: _Work) -> np.ndarray | None:
        if not self.destination.outputs.trajectory:
            return None
        middle = len(work.sources) // 2
        return self.translator.trajectory(
            self._given(work, middle), work.item.slice_name(middle), **self.sampling
        )

    def _write(self, work: _Work, frames: np.ndarray | None) -> None:
        contents = self.destination.outputs.encode(work.item, work.results, frames)
        self.destination.write(work.item, work.checksum, contents)

    def _wait_for_writes(self, leave: int) -> None:
        while len(self.writing) > leave or (self.writing and self.writing[0][1].done()):
            item, written = self.writing.popleft()
            try:
                written.result()
            except UserError as error:
                if isinstance(error.__cause__, OSError) and error.__cause__.errno in _FATAL:
                    raise
                self._fail(item, error, "an earlier job")
            else:
                self.result.written += 1
                self.progress.update()

    def _fail(self, item: Input, error: UserError, made_from: str) -> None:
        message = str(error)
        if kept := self.destination.earlier_outputs(item):
            more = f" and {len(kept) - 1} more" if len(kept) > 1 else ""
            message += f" Its output ({kept[0]}{more}) is kept, and is from {made_from}."
        self.result.failures.append(message)
        self.progress.update()
        self.progress.set_postfix(failed=len(self.result.failures))


def read_work(item: Input) -> _Work:
    sources = [np.ascontiguousarray(source) for source in item.read()]
    header = item.geometry.digest if item.geometry else b""
    return _Work(item, checksum(header, str(sources[0].shape).encode(), *(s.data for s in sources)), sources)
