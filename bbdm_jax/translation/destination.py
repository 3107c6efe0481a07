"""The output folder of a sampling job: what may be written there, what is finished and what is stale."""

import contextlib
import logging
import os
import posixpath
import sys
from collections.abc import Sequence

from etils import epath

from bbdm_jax.data import paths
from bbdm_jax.data.inputs import Input
from bbdm_jax.errors import UserError
from bbdm_jax.translation.ledger import Ledger
from bbdm_jax.translation.outputs import Outputs


class Destination:
    """`settings` stands for everything but the input that decides an output's content."""

    def __init__(self, folder: str, outputs: Outputs, settings: str, input_files: Sequence[str]) -> None:
        if paths.exists(folder) and not epath.Path(folder).is_dir():
            raise UserError(f"{folder} is a file. --output takes a folder.")
        self.folder, self.outputs, self.settings = folder, outputs, settings
        self.ledger = Ledger(folder)
        self._inputs = {paths.resolve(file) for file in input_files}
        self._ours: dict[str, list[str]] = {}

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
            name
            for name, record in self.ledger.records.items()
            if name not in names
            and record.settings != self.settings
            and any(paths.exists(f"{self.folder}/{file}") for file in record.files)
        ]
        if kept:
            logging.getLogger("bbdm").warning(
                "%s also holds results of other weights or settings, for %d input(s) that are not in this "
                "job. They stay as they are:%s",
                *(self.folder, len(kept), paths.listed(kept, 3)),
            )

    def claim(self, items: Sequence[Input], overwrite: bool) -> None:
        """Makes sure that writing these inputs' outputs destroys nothing of the user's."""
        foreign = []
        for item in items:
            ours = [file for file in self.ledger.intact(item.name) if not self._is_input(file)]
            self._ours[item.name] = ours
            for file in self.outputs.names(item):
                if file not in ours and paths.exists(f"{self.folder}/{file}"):
                    if self._is_input(file):
                        raise UserError(
                            f"{self.folder}/{file} is an input, and inputs are never overwritten. "
                            "Choose another --output."
                        )
                    foreign.append(file)
        if foreign and not overwrite:
            raise UserError(
                f"{self.folder} holds {len(foreign):,} file(s) that would be replaced, and that were not "
                f"written by this program or have changed since:{paths.listed(foreign)}\n"
                "Choose another --output, or pass --overwrite."
            )
        try:
            epath.Path(self.folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(
                f"Cannot make {self.folder}: {error.strerror}. Choose another --output."
            ) from error

    def is_finished(self, item: Input, source: str) -> bool:
        """Whether all outputs are there, made with these settings from a source with this checksum."""
        record = self.ledger.records.get(item.name)
        same = record is not None and (record.settings, record.source) == (self.settings, source)
        return same and self._ours.get(item.name) == self.outputs.names(item)

    def discard_stale(self) -> None:
        """Removes our results of other settings, so that an interrupted job leaves no mixture."""
        for name in list(self._ours):
            if name in self.ledger.records and self.ledger.records[name].settings != self.settings:
                self.discard(name)

    def discard(self, name: str) -> None:
        files = self._ours.pop(name, [])
        self.ledger.remove(files)
        if any(posixpath.dirname(file) == name for file in files):
            with contextlib.suppress(OSError):  # It stays if anything else is in it.
                os.rmdir(f"{self.folder}/{name}")

    def write(self, item: Input, source: str, contents: dict[str, bytes]) -> None:
        self.ledger.write(item.name, self.settings, source, contents)

    def _is_input(self, file: str) -> bool:
        return paths.resolve(f"{self.folder}/{file}") in self._inputs
