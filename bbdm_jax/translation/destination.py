"""The output folder of a sampling job: what may be written there, what is finished and what is stale."""

import contextlib
import csv
import dataclasses
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import IO, Any

from etils import epath

from bbdm_jax.data.familiarity import Verdict
from bbdm_jax.errors import UserError, as_text, attempt, listed, log
from bbdm_jax.formats import known
from bbdm_jax.system import files, paths
from bbdm_jax.system.ledger import Ledger, Opener, Record
from bbdm_jax.translation.inputs import Input
from bbdm_jax.translation.outputs import Outputs

_HEADS = ("name", "p_value", "unfamiliar")


class Destination:
    """An output folder, with the ledger of what earlier jobs wrote there.

    `settings` is a hash of everything besides the input that determines an output.
    """

    def __init__(
        self, folder: str, outputs: Outputs, settings: str, input_files: Sequence[str], overwrite: bool
    ) -> None:
        if paths.exists(folder) and not epath.Path(folder).is_dir():
            raise UserError(f"{folder} is a file. --output takes a folder.")
        self.folder, self.outputs, self.settings = folder, outputs, settings
        if not overwrite:
            files.require_replaceable(f"{folder}/{paths.INPUTS}", "--output", _is_table_of_inputs)
        self.ledger = Ledger(folder)
        self._inputs = {paths.resolve(known.file_and_member(file)[0]) for file in input_files}
        self._overwrite = overwrite
        self._ours: dict[str, dict[str, str]] = {}  # Each claimed input's existing outputs, until rewritten.

    def check_names(self, items: Sequence[Input]) -> None:
        """Refuses inputs that share an output, and warns of other jobs' results that will stay."""
        fold = str.casefold if sys.platform in ("darwin", "win32") else str
        owners: dict[str, Input] = {}
        for item in items:
            for file in self.outputs.names(item):
                other = owners.setdefault(fold(file), item)
                if other is not item:
                    raise UserError(
                        f"{other.name} and {item.name} would both be saved as {file}. Rename one."
                    )
        names = {item.name for item in items}
        kept = [
            record.name
            for record in self.ledger.current()
            if record.name not in names and record.settings != self.settings
        ]
        if kept:
            log.warning(
                "%s also holds results of other weights or settings, for %d input(s) that are not in this "
                "job. They stay as they are:%s",
                *(self.folder, len(kept), listed(kept, 3)),
            )

    def claim(self, items: Sequence[Input], source_of: Callable[[Input], str]) -> None:
        """Check that writing these inputs' outputs overwrites none of the user's files.

        `source_of` reads an input and returns its checksum. It is called only if the folder holds outputs of
        the same name from a file at another path.
        """
        foreign = []
        for item in items:
            ours = {f: found for f, found in self.ledger.intact(item.name).items() if not self._is_input(f)}
            self._ours[item.name] = ours
            for file in self.outputs.names(item):
                if self._is_input(file):
                    raise UserError(
                        f"{self.folder}/{file} is an input, or part of one, and inputs are never "
                        "overwritten. Choose another --output."
                    )
                if file not in ours and files.exists(f"{self.folder}/{file}"):
                    foreign.append(file)
        if foreign and not self._overwrite:
            raise UserError(
                f"{self.folder} holds {len(foreign):,} file(s) that would be replaced, and that were not "
                f"written by this program or have changed since:{listed(foreign)}\n"
                "Choose another --output, or pass --overwrite."
            )
        collisions = []
        for item in filter(self._may_be_from_another_file, items):
            with contextlib.suppress(UserError):  # An unreadable input is reported when the job reads it.
                if source_of(item) != self.ledger.records[item.name].source:
                    collisions.append(item)
        if collisions:
            raise self._collision_error(collisions)
        with attempt(f"make {self.folder}", "Choose another --output."):
            epath.Path(self.folder).mkdir(parents=True, exist_ok=True)

    def is_finished(self, item: Input, source: str) -> bool:
        """Whether all outputs are there, made with these settings from a source with this checksum."""
        record = self.ledger.records.get(item.name)
        if record is None or (record.settings, record.source) != (self.settings, source):
            return False
        return self._ours[item.name] == record.files and list(record.files) == self.outputs.names(item)

    def keep(self, item: Input, verdict: Verdict) -> None:
        """Leave finished outputs as they are, and record their input's current path."""
        record = self.ledger.records[item.name]
        if (now := dataclasses.replace(record, origin=item.origin, facts=self._facts(verdict))) != record:
            self.ledger.write(now)

    def write(self, item: Input, source: str, verdict: Verdict, produce: Callable[[Opener], None]) -> None:
        """Write an input's outputs. Its earlier outputs are deleted only after the new ones are in place."""
        if self._may_be_from_another_file(item) and source != self.ledger.records[item.name].source:
            raise self._collision_error([item])
        earlier = self._ours[item.name]
        record = Record(item.name, 0, self.settings, source, {}, item.origin, earlier, self._facts(verdict))
        self.ledger.write(record, produce)
        del self._ours[item.name]
        unwanted = earlier.keys() - set(self.outputs.names(item))
        self.ledger.remove(unwanted)
        folders = {str(parent) for file in unwanted for parent in PurePosixPath(file).parents}
        for folder in sorted((one for one in folders if one.startswith(item.name)), reverse=True):
            with contextlib.suppress(OSError):  # It stays if anything else is in it.
                os.rmdir(f"{self.folder}/{folder}")

    def earlier_outputs(self, item: Input) -> list[str]:
        """The files that earlier jobs wrote for an input, if this job has not replaced them."""
        return [f"{self.folder}/{file}" for file in self._ours.get(item.name, ())]

    def warn_of_outdated(self) -> None:
        """Warn if a job that stopped early, or failed in part, left outputs of other settings."""
        held = [name for name, ours in self._ours.items() if ours]
        if old := [name for name in held if self.ledger.records[name].settings != self.settings]:
            log.warning(
                f"{self.folder} still holds results of other weights or settings for {len(old)} input(s) of "
                f"this job. Running it to its end replaces them:{listed(old, 3)}"
            )

    def _facts(self, verdict: Verdict) -> dict[str, Any]:
        target = self.outputs.target.to_json()
        return {"p_value": verdict.p_value, "unfamiliar": bool(verdict.reason), "target": target}

    def _may_be_from_another_file(self, item: Input) -> bool:
        """Whether the folder holds outputs of this name, from an input at another path."""
        held = bool(self._ours[item.name]) and not self._overwrite
        return held and self.ledger.records[item.name].origin != item.origin

    def _collision_error(self, items: Sequence[Input]) -> UserError:
        before = [self.ledger.records[item.name].origin or "another image" for item in items]
        lines = [f"{one.name}: of {old}, not of {one.origin}" for one, old in zip(items, before, strict=True)]
        return UserError(
            f"{self.folder} holds the results of {len(items):,} other input(s) of the same name:"
            f"{listed(lines)}\nChoose another --output, or pass --overwrite to replace them."
        )

    def _is_input(self, file: str) -> bool:
        """Whether the file is an input, or lies inside one, as in a DICOM series or an OME-Zarr."""
        path = paths.resolve(f"{self.folder}/{file}")
        return path in self._inputs or any(
            str(parent) in self._inputs for parent in PurePosixPath(path).parents
        )


def write_table_of_inputs(ledger: Ledger) -> None:
    """A row for each input that the folder holds outputs of, from this job or another."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(_HEADS)
    for name, facts in sorted((record.name, record.facts) for record in ledger.current()):
        p_value = facts.get("p_value")
        writer.writerow(
            [as_text(name), p_value and f"{p_value:.4g}", str(facts.get("unfamiliar", "")).lower()]
        )
    files.write_atomically(f"{ledger.folder}/{paths.INPUTS}", text.getvalue().encode(errors="replace"))


def _is_table_of_inputs(file: IO[bytes]) -> bool:
    return file.readline(64).rstrip() == ",".join(_HEADS).encode()
