"""A record, in the output folder, of which files we wrote and what they were made from.

A record is saved before its files take their places. It holds their checksums, and those of the files that
they replace. So wherever a job is stopped, a finished output can be told from an unfinished one, and our
files from the user's.
"""

import contextlib
import dataclasses
import hashlib
import json
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from etils import epath

from bbdm_jax.errors import attempt
from bbdm_jax.system import paths
from bbdm_jax.system.files import replacing_together, write_atomically
from bbdm_jax.system.paths import is_remote

Opener = Callable[[str], contextlib.AbstractContextManager[IO[bytes]]]
"""Opens a file for writing, by its path in the output folder."""


@dataclass(frozen=True)
class Record:
    name: str
    serial: int  # The record with the highest serial for a name is current.
    settings: str
    source: str
    files: dict[str, str]  # Checksums by relative path.
    origin: str = ""  # The input's path. It is empty in older records.
    replaces: dict[str, str] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # Of the input, and of the outputs' units.


def checksum(*parts: bytes | memoryview) -> str:
    return _of_parts(parts)


def of_file(file: IO[bytes]) -> str:
    return _of_parts(iter(lambda: file.read(2**22), b""))


def _of_parts(parts: Iterable[bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:20]


class Ledger:
    """The records of an output folder. Each job on each host appends to its own file; `merge` joins them."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        present = epath.Path(folder).iterdir() if paths.exists(folder) else []
        self._parts = sorted(path for path in present if path.name.startswith(paths.LEDGER))
        self._part = self._new_part()
        self._lock = threading.Lock()
        self.records: dict[str, Record] = {}
        for part in self._parts:
            for line in part.read_bytes().splitlines():
                # A line that a kill cut short describes files that were never written.
                with contextlib.suppress(ValueError, TypeError, AttributeError):
                    record = Record(**json.loads(line))
                    inside = all(
                        {"", ".."}.isdisjoint(name.split("/")) for name in record.files | record.replaces
                    )
                    if inside and record.serial >= self.records.get(record.name, record).serial:
                        self.records[record.name] = record

    def intact(self, name: str) -> dict[str, str]:
        """The files of this input that are still as we wrote them, with their checksums."""
        if (record := self.records.get(name)) is None:
            return {}
        found = {file: self._checksum(file) for file in record.files | record.replaces}
        return {
            file: now
            for file, now in found.items()
            if now and now in (record.files.get(file), record.replaces.get(file))
        }

    def current(self) -> list[Record]:
        """The records of which at least one file still exists."""
        return [
            record
            for record in self.records.values()
            if any(paths.exists(f"{self.folder}/{file}") for file in record.files)
        ]

    def remove(self, files: Collection[str]) -> None:
        for file in files:
            path = epath.Path(self.folder) / file
            with attempt(f"replace {path}", "Choose another --output."):
                path.unlink(missing_ok=True)

    def write(self, record: Record, produce: Callable[[Opener], None] | None = None) -> None:
        """Saves a record with the next serial. Safe to call from several threads.

        `produce` writes its files, which the record then lists. None is replaced until all are whole.
        """
        serial = self.records[record.name].serial + 1 if record.name in self.records else 0
        sums = {} if produce else record.files
        cure = "Free some space or fix the permissions, or choose another --output."
        with attempt(f"write {record.name} to {self.folder}", cure), replacing_together() as begin:

            @contextlib.contextmanager
            def summed(name: str) -> Iterator[IO[bytes]]:
                with begin(epath.Path(self.folder) / name) as file:
                    yield file
                    file.seek(0)
                    sums[name] = of_file(file)

            if produce:
                produce(summed)
            line = _line(dataclasses.replace(record, serial=serial, files=sums))
            if is_remote(self.folder):  # Objects cannot be appended to.
                write_atomically(self._new_part(), line)
            else:
                with self._lock, open(self._part, "ab") as part:
                    part.write(line)

    def merge(self) -> None:
        """Leaves one file with the latest record of each input. For one host to call, when all are done."""
        merged = epath.Path(self.folder) / f"{paths.LEDGER}.jsonl"
        if others := [part for part in self._parts if part.name != merged.name]:
            write_atomically(merged, b"".join(_line(self.records[name]) for name in sorted(self.records)))
            for part in others:
                part.unlink(missing_ok=True)

    def _new_part(self) -> str:
        return f"{self.folder}/{paths.LEDGER}-{uuid.uuid4().hex[:12]}.jsonl"

    def _checksum(self, file: str) -> str | None:
        try:
            with (epath.Path(self.folder) / file).open("rb") as content:
                return of_file(content)
        except OSError:
            return None


def _line(record: Record) -> bytes:
    return json.dumps(dataclasses.asdict(record)).encode() + b"\n"
