"""Translates files to files. Threads read ahead and write behind while the devices compute."""

import dataclasses
import errno
import json
import logging
import os
import posixpath
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from bbdm_jax import parallel
from bbdm_jax.data import paths, volumes
from bbdm_jax.data.inputs import Input, file_inputs, held_out_inputs
from bbdm_jax.data.ledger import Ledger, checksum
from bbdm_jax.data.pairs import open_dataset
from bbdm_jax.data.tasks import Image
from bbdm_jax.errors import UserError
from bbdm_jax.files import remove_abandoned
from bbdm_jax.translation.destination import Destination
from bbdm_jax.translation.outputs import Outputs

if TYPE_CHECKING:
    from bbdm_jax.translation.translator import Translator

_THREADS = 4
_BATCH_VALUES = 2**24  # Large images are not held a whole batch at a time.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES)  # Every later write would fail too.
_log = logging.getLogger("bbdm")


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


def translate_files(
    translator: "Translator",
    *,
    output: str | os.PathLike[str],
    input: str | os.PathLike[str] | None = None,
    data: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    samples: int = 1,
    summary: bool = False,
    trajectory: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
    eta: float | None = None,
) -> JobResult:
    """Translates `input`, or else the held-out split of `data` or of the run's data. Every host calls it.

    Finished outputs are skipped, and an input's own outputs of other settings are replaced. An input that
    cannot be read is reported in the result, keeps its outputs, and does not stop the others.
    """
    steps = translator.default_steps if steps is None else steps
    batch_size = translator.batch_size if batch_size is None else batch_size
    translator.check_steps(steps)
    if samples < 1 or batch_size < 1:
        raise UserError(f"--{'samples' if samples < 1 else 'batch_size'} must be 1 or more.")
    if summary and samples < 2:
        raise UserError("--summary is the mean and spread of several samples. Add --samples=8 or so.")
    folder = paths.absolute(output)
    outputs = Outputs(translator.run.target, samples, summary, trajectory)
    sampling = {"steps": steps, "seed": seed, "eta": eta}
    settings = [translator.identity, sampling, samples, summary, trajectory, outputs.target.to_json()]

    with parallel.failing_together():  # No host starts unless all can.
        items, files = _list_inputs(translator, input, data, folder)
        destination = Destination(folder, outputs, checksum(json.dumps(settings).encode()), files, overwrite)
        destination.check_names(items)
        mine = [items[i] for i in parallel.host_share(len(items))]
        destination.claim(mine, lambda item: _read(item).checksum)

    with parallel.failing_together():
        try:
            result = _Job(translator, destination, sampling, batch_size).run(mine)
        finally:
            destination.warn_of_outdated()
    parts = [JobResult(**part) for part in parallel.gather_objects(dataclasses.asdict(result))]
    if parallel.is_lead():
        Ledger(folder).merge()
        remove_abandoned(folder)
    failures = [message for part in parts for message in part.failures]
    return JobResult(sum(part.written for part in parts), sum(part.skipped for part in parts), failures)


def _list_inputs(
    translator: "Translator",
    input: str | os.PathLike[str] | None,
    data: str | os.PathLike[str] | None,
    folder: str,
) -> tuple[list[Input], list[str]]:
    run = translator.run
    if input and data:
        raise UserError("Give --input (sources alone) or --data (pairs), not both.")
    if input:
        items, files = file_inputs(str(input), run.data, run.source)
        read_folders = {paths.absolute(input)}
    else:
        spec = dataclasses.replace(run.data, path=str(data)) if data else run.data
        try:
            dataset = open_dataset(spec)
        except UserError as error:
            hint = "" if data else "\nThat is the run's own data."
            raise UserError(f"{error}{hint} To translate source images alone, pass --input.") from error
        _log.info("Translating the %s split of %s", dataset.test_split, dataset.description)
        items, files = held_out_inputs(dataset, spec, run.source, run.target)
        read_folders = {posixpath.dirname(file) for file in files}
    if paths.resolve(folder) in map(paths.resolve, read_folders):
        raise UserError(f"{folder} holds the inputs, which are never overwritten. Choose another --output.")
    return items, files


class _Job:
    """One host's share: read -> batch -> translate -> write, with a bounded queue at either end."""

    def __init__(
        self, translator: "Translator", destination: Destination, sampling: dict[str, Any], batch_size: int
    ) -> None:
        self.translator, self.destination = translator, destination
        self.sampling, self.batch_size = sampling, batch_size
        self.result = JobResult()
        self.writing: deque[tuple[Input, Future[None]]] = deque()

    def run(self, items: Sequence[Input]) -> JobResult:
        # Inputs of unknown size are queued two at a time, others a batch at a time.
        large = self._tiled or any(item.volume for item in items)
        depth = 2 if large else self.batch_size
        self.progress = tqdm(total=len(items), unit="input", disable=None if parallel.is_lead() else True)
        with self.progress, ThreadPoolExecutor(_THREADS) as readers, ThreadPoolExecutor(_THREADS) as writers:
            for batch in self._batches(self._unfinished(items, readers, depth)):
                self._translate(batch)
                for work, position in batch:
                    if position == len(work.sources) - 1:
                        self.writing.append(
                            (work.item, writers.submit(self._write, work, self._frames(work)))
                        )
                self._wait_for_writes(leave=depth)
            self._wait_for_writes(leave=0)
        return self.result

    def _unfinished(self, items: Sequence[Input], readers: ThreadPoolExecutor, depth: int) -> Iterator[_Work]:
        reading = deque(readers.submit(_read, item) for item in items[:depth])
        for index, item in enumerate(items):
            if index + depth < len(items):
                reading.append(readers.submit(_read, items[index + depth]))
            try:
                work = reading.popleft().result()
            except UserError as error:
                self._fail(item, error, "an earlier version of the input")
                continue
            if self.destination.is_finished(item, work.checksum):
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

    @property
    def _tiled(self) -> bool:
        return self.translator.run.data.fit == "crop"

    def _translate(self, batch: list[tuple[_Work, int]]) -> None:
        sources = np.stack([work.sources[position] for work, position in batch])
        names = [work.item.slice_name(position) for work, position in batch]
        samples = self.destination.outputs.samples
        results = self.translator.translate(sources, names, samples=samples, **self.sampling)
        for (work, _), result in zip(batch, results, strict=True):
            work.results.append(result)

    def _frames(self, work: _Work) -> np.ndarray | None:
        if not self.destination.outputs.trajectory:
            return None
        middle = len(work.sources) // 2
        return self.translator.trajectory(work.sources[middle], work.item.slice_name(middle), **self.sampling)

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


def _read(item: Input) -> _Work:
    sources = [np.ascontiguousarray(source) for source in item.read()]
    header = volumes.header_bytes(item.volume) if item.volume else b""
    return _Work(item, checksum(header, str(sources[0].shape).encode(), *(s.data for s in sources)), sources)
