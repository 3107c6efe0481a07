"""Reads a list of pairs from a CSV file, as people and spreadsheets save one."""

import codecs
import csv
import io
import posixpath
import re
import unicodedata
from collections import Counter

from bbdm_jax.data.pairing.file_pairs import Entry
from bbdm_jax.data.pairing.layouts import SIDES, SPLITS, Layout
from bbdm_jax.errors import UserError, listed
from bbdm_jax.formats import known
from bbdm_jax.system import paths
from bbdm_jax.system.paths import is_remote

Row = tuple[int, list[str]]  # The line number and the cells.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GROUP = re.compile(r"(group|patient|subject|slide|scene)([_\- ]?id)?")
_FORM = "Write a header row `source,target`, then two image paths a row, relative to the list."


def read_pair_list(path: str) -> Layout:
    """Columns are found by a header (source, target, optionally split and group), or are the first two."""
    rows = _rows(_text(path), path)
    rows, source, target, split, group = _columns(rows, path)
    folder = posixpath.dirname(path)
    splits: dict[str, list[Entry]] = {}
    lines: dict[tuple[str, str], int] = {}
    missing = []
    for line, cells in rows:
        cells = cells + [""] * (max(source, target, split or 0, group or 0) + 1 - len(cells))
        if not cells[source] or not cells[target]:
            raise UserError(f"{path}, line {line}: a source or a target is missing. {_FORM}")
        part = "train" if split is None else SPLITS.get(cells[split].lower())
        if part is None:
            raise UserError(
                f"{path}, line {line}: the split is {cells[split or 0]!r}. Use train, val or test."
            )
        first, second = _locate(cells[source], folder), _locate(cells[target], folder)
        if first is None or second is None:
            missing.append(f"line {line}: {cells[source] if first is None else cells[target]}")
            continue
        if lines.setdefault((first, second), line) != line:
            raise UserError(f"{path}, line {line} repeats line {lines[first, second]}. Remove one.")
        key, whose = first.removeprefix(f"{folder}/"), "" if group is None else cells[group]
        splits.setdefault(part, []).append(Entry(key, "", first, second, whose))
    if missing:
        raise UserError(
            f"{path} names files that do not exist:{listed(missing)}\n"
            f"Mend the paths; relative ones start from {folder}."
        )
    if not splits:
        raise UserError(f"{path} lists no pairs. {_FORM}")
    return Layout({part: name_pairs(found) for part, found in splits.items()}, "a list of pairs")


def name_pairs(pairs: list[Entry]) -> list[Entry]:
    """Names each pair after its source, and after its target too where sources repeat."""
    sources = _below_common_folder([pair.source for pair in pairs])
    targets = _below_common_folder([pair.target for pair in pairs])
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


def _below_common_folder(files: list[str]) -> list[str]:
    start = posixpath.commonprefix(files).rfind("/") + 1
    return [known.stem(path[start:]).replace("://", "/").lstrip("/") for path in files]


def _text(path: str) -> str:
    if known.by_content(path):
        raise UserError(f"{path} is one image. --data takes a folder of pairs, or a CSV list of them.")
    with paths.open_binary(path) as file:
        content = file.read()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise UserError(f"{path} is a workbook or an archive. Save the sheet as CSV UTF-8, or unpack it.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:200].count(0) > len(content[:200]) / 5:  # UTF-16, unmarked.
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding)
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
        raise UserError(f"{path} is not a CSV file ({error}). {_FORM}") from error


def _columns(rows: list[Row], path: str) -> tuple[list[Row], int, int, int | None, int | None]:
    """The rows of data, and the columns of the source, the target, the split and the group."""
    for index, (line, cells) in enumerate(rows):
        heads = [re.sub(r"[_\- ]*(path|file|filename|image)$", "", cell.lower()) for cell in cells]
        for source, target in SIDES:
            if source in heads and target in heads:
                if heads.count(source) > 1 or heads.count(target) > 1:
                    raise UserError(f"{path}, line {line}: two columns have the same name. Rename one.")
                split = heads.index("split") if "split" in heads else None
                data = [row for row in rows[index + 1 :] if row[1] != cells and not _is_comment(row[1])]
                return data, heads.index(source), heads.index(target), split, _group_column(heads)
        found = [column for column, cell in enumerate(cells) if known.by_name(cell)]
        if len(found) > 2:
            raise UserError(f"{path}, line {line} holds {len(found)} image paths. {_FORM}")
        if len(found) == 2:
            above = [cell.lower() for cell in rows[index - 1][1]] if index else []
            if any(map(known.by_name, above)):
                raise UserError(
                    f"{path}, line {rows[index - 1][0]}: a source or a target is missing. {_FORM}"
                )
            titles = dict(enumerate(above))
            if titles.get(found[0]) in ("target", "output") or titles.get(found[1]) in ("source", "input"):
                found.reverse()
            named = [column for column, cell in enumerate(cells) if cell.lower() in SPLITS]
            split = above.index("split") if "split" in above else next(iter(named), None)
            data = [row for row in rows[index:] if not _is_comment(row[1])]
            return data, found[0], found[1], split, _group_column(above)
    raise UserError(f"{path} lists no pairs. {_FORM}")


def _group_column(heads: list[str]) -> int | None:
    """A patient's or the like wins over `group`, which beside one may mean the arm of a study."""
    columns = [column for column, head in enumerate(heads) if _GROUP.fullmatch(head)]
    return min(columns, key=lambda column: heads[column] == "group", default=None)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(known.by_name, cells))


def _locate(cell: str, folder: str) -> str | None:
    """The file that a cell names, or None if there is none."""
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
            if paths.exists(spelling):
                return spelling
    return None
