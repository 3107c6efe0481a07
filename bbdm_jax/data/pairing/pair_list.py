"""A list of pairs in a CSV file, as people and spreadsheets save one."""

import csv
import io
import json
import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import IO

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.pairing import columns
from bbdm_jax.data.pairing.columns import FORM, Row
from bbdm_jax.data.pairing.layouts import Layout
from bbdm_jax.data.pairing.places import SPLITS
from bbdm_jax.errors import UserError, as_text, listed
from bbdm_jax.formats import known
from bbdm_jax.system import paths
from bbdm_jax.system.paths import is_remote

_HEADS = ("source", "target", "split", "group")


def read_pair_list(path: str, spec: DataSettings) -> Layout:
    """Columns are found by a header (source, target; split, group, mask), or are the first two."""
    found, folder = columns.find(_rows(_text(path), path), path, spec), posixpath.dirname(path)
    width = max(*found.sources, *found.targets, *(column or 0 for column in found[3:])) + 1
    splits: dict[str, list[Entry]] = {}
    lines: dict[tuple[str, ...], int] = {}
    missing = []
    for line, cells in found.rows:
        cells = cells + [""] * (width - len(cells))
        sources, targets = (
            [
                name
                for k in side
                for name in columns.split_at_commas(cells[k], lambda one: _locate(one, folder))
            ]
            for side in (found.sources, found.targets)
        )
        if not all(named := sources + targets):
            raise UserError(f"{path}, line {line}: a source or a target is missing. {FORM}")
        part = "train" if found.split is None else SPLITS.get(cells[found.split].lower())
        if part is None:
            raise UserError(
                f"{path}, line {line}: the split is {cells[found.split or 0]!r}. Use train, val or test."
            )
        mask, regions = ("" if column is None else cells[column] for column in (found.mask, found.regions))
        located = {cell: _locate(cell, folder) for cell in (*named, mask, regions) if cell}
        if absent := [cell for cell, file in located.items() if not file]:
            missing.append(f"line {line}: {absent[0]}")
            continue
        files = tuple(located[cell] for cell in named)
        if lines.setdefault(files, line) != line:
            raise UserError(f"{path}, line {line} repeats line {lines[files]}. Remove one.")
        whose = "" if found.group is None else re.sub(r"^'(?=\s*[-=+@])", "", cells[found.group])
        (first, *more), (target, *others) = files[: len(sources)], files[len(sources) :]
        entry = Entry(first.removeprefix(f"{folder}/"), "", first, target, whose, tuple(more))
        entry = entry._replace(mask=located.get(mask, ""), regions=located.get(regions, ""))
        entry = entry._replace(more_targets=tuple(others))
        splits.setdefault(part, []).append(entry)
    if missing:
        raise UserError(
            f"{path} names files that do not exist:{listed(missing)}\n"
            f"Repair the paths; relative ones start from {folder}."
        )
    if not splits:
        raise UserError(f"{path} lists no pairs. {FORM}")
    # A split of one patient keeps that patient's folder in its names, as the other splits do.
    simple = spec.legacy.simple_pairing
    depth = None if simple else min(_shared_depth([one.source for one in own]) for own in splits.values())
    halves = not simple and spec.task == "pairs" and all(len(set(files)) == 1 for files in lines)
    halves = halves and not (spec.source_channels or spec.target_channels)
    description = "a list of pairs" + " side by side" * halves
    return Layout({part: name_pairs(own, depth) for part, own in splits.items()}, description, halves)


def write_pair_list(splits: Mapping[str, Sequence[Entry]]) -> bytes:
    """A list that `read_pair_list` reads back."""
    masks = any(entry.mask for own in splits.values() for entry in own)
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*_HEADS, *["mask"] * masks])
    for split, own in splits.items():
        for entry in own:
            sides = ",".join(entry.sources), ",".join(entry.targets)
            writer.writerow([*sides, split, as_text(entry.group), *[entry.mask] * masks])
    try:
        return text.getvalue().encode()
    except UnicodeEncodeError as error:
        name = error.object[max(error.start - 40, 0) : error.end]
        raise UserError(
            f"A list cannot hold the name {name!r}, which is not UTF-8. Rename that file."
        ) from None


def is_pair_list(file: IO[bytes]) -> bool:
    """Whether `write_pair_list` wrote it, and no spreadsheet has saved it since."""
    return bool(re.match(rf'{",".join(_HEADS)}(,mask)?\r\n"?(/|gs://)'.encode(), file.read(64)))


def name_pairs(pairs: list[Entry], depth: int | None = None) -> list[Entry]:
    """Names each pair after its source, and after its target too where sources repeat.

    Names leave out the first `depth` parts of a path, by default all that the sources share.
    """
    sources = _below([pair.source for pair in pairs], depth)
    targets = _below([pair.target for pair in pairs], None)
    counts = Counter(sources)
    entries: dict[str, Entry] = {}
    for pair, name, other in zip(pairs, sources, targets, strict=True):
        name = name if counts[name] == 1 else f"{name}/{other}"
        if name in entries:
            raise UserError(
                f"The pairs of {entries[name].target} and {pair.target} would share a name. Rename one."
            )
        entries[name] = pair._replace(name=name)
    return [entries[name] for name in sorted(entries)]


def _shared_depth(files: list[str]) -> int:
    return posixpath.commonprefix(files).count("/")


def _below(files: list[str], depth: int | None) -> list[str]:
    depth = _shared_depth(files) if depth is None else depth
    return [known.stem(path.split("/", depth)[-1]).replace("://", "/").lstrip("/") for path in files]


def _text(path: str) -> str:
    if known.by_content(path):
        raise UserError(f"{path} is one image. --data takes a folder of pairs, or a CSV list of them.")
    with paths.open_binary(path) as file:
        content = file.read()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise UserError(f"{path} is a workbook or an archive. Save the sheet as CSV UTF-8, or unpack it.")
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UserError(
            f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the list as CSV UTF-8."
        ) from error


def _rows(text: str, path: str) -> list[Row]:
    """The rows that are not blank, split at the delimiter that gives the most clean image paths."""

    def split(text: str, delimiter: str) -> list[Row]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]) for row in reader)
        return [row for row in rows if any(row[1])]

    def score(delimiter: str) -> tuple[int, int]:
        rows = split(text[:20_000], delimiter)
        named = sum(bool(known.by_name(cell)) for _, cells in rows for cell in cells)
        return named, sum(len(cells) > 1 for _, cells in rows)

    try:
        return split(text, max(",;\t|", key=score))
    except csv.Error as error:
        raise UserError(f"{path} is not a CSV file ({error}). {FORM}") from error


def _locate(cell: str, folder: str) -> str:
    """The scan that a cell names. It is empty if there is none."""
    if "\\" in cell and known.is_scan(literal := paths.absolute(posixpath.join(folder, cell))):
        return literal  # Outside Windows, a backslash may be part of a name.
    text = cell.replace("\\", "/")
    if is_remote(text):
        candidates = [text]
    elif re.match(r"[A-Za-z]:/|//", text):
        # An absolute path from Windows: look for its longest tail beside the list. The bare file name
        # will not do, since a source and its target often share it.
        parts = text.split("/")
        candidates = [text] + [f"{folder}/{'/'.join(parts[i:])}" for i in range(1, max(2, len(parts) - 1))]
    elif text.startswith(("/", "~/")):
        candidates = [paths.absolute(text)]
    else:
        candidates = [paths.absolute(f"{folder}/{posixpath.normpath(text)}")]
    for candidate in candidates:
        for spelling in (candidate, *(unicodedata.normalize(form, candidate) for form in ("NFC", "NFD"))):
            if paths.exists(spelling) or known.is_scan(spelling):
                return spelling
    return ""
