"""Finds the source, target, split, group, mask and regions columns of a CSV list."""

import re
import shlex
from collections.abc import Callable
from typing import NamedTuple

from bbdm_jax.compat.readings import Legacy
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.pairing.kinds import MASK_WORDS, SOURCES, TARGETS
from bbdm_jax.data.pairing.layouts import SIDES
from bbdm_jax.data.pairing.places import SPLITS
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known

Row = tuple[int, list[str]]  # The line number and the cells.

FORM = "Write a header row `source,target`, then two image paths a row, relative to the list."
_GROUP = re.compile(r"(group|patient|subject|slide|scene|case|participant)([_\- ]?id)?")
_SPLIT_HEADS = ("split", "subset", "set", "partition", "phase")
_FILLERS = ("path", "paths", "file", "filename", "filepath", "name", "image", "img", "dir", "folder")


class Columns(NamedTuple):
    """The data rows, and the index of each column that was found."""

    rows: list[Row]
    sources: list[int]
    targets: list[int]
    split: int | None
    group: int | None
    mask: int | None = None
    regions: int | None = None


def find(rows: list[Row], path: str, spec: DataSettings) -> Columns:
    """Identify the columns by the header row, or by position if there is none."""
    for index, (line, cells) in enumerate(rows):
        files = [column for column, cell in enumerate(cells) if known.by_name(cell)]
        if not files and (named := _by_header(cells, spec, f"{path}, line {line}")):
            data = [row for row in rows[index + 1 :] if row[1] != cells and not _is_comment(row[1])]
            return _completed(data, cells, *named, spec)
        if len(files) >= 2:
            above = rows[index - 1][1] if index else []
            if any(map(known.by_name, above)):
                raise UserError(f"{path}, line {rows[index - 1][0]}: a source or a target is missing. {FORM}")
            data = [row for row in rows[index:] if not _is_comment(row[1])]
            source, target = _by_files(files, above, path, line, spec)
            columns = _completed(data, above, [source], [target], spec)
            in_row = next((column for column, cell in enumerate(cells) if cell.lower() in SPLITS), None)
            return columns._replace(split=in_row) if columns.split is None else columns
    raise UserError(f"{path} lists no pairs. {FORM}")


def split_at_commas(text: str, is_whole: Callable[[str], object]) -> list[str]:
    """Split a comma-separated list. A name keeps its own commas if `is_whole` accepts it with them."""
    pieces, names = text.split(","), list[str]()
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if is_whole(",".join(pieces[:n]).strip())), 1)
        names, pieces = [*names, ",".join(pieces[:count]).strip()], pieces[count:]
    return names


def _word(head: str, legacy: Legacy) -> str:
    """A column title without filler words, such as `path` in `path_signal`."""
    if legacy.simple_pairing:
        return re.sub(r"[_\- ]*(path|file|filename|image)$", "", head.lower())
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", head).lower()
    words = re.sub(r"(?<=[a-z])(path|file|filename|image)$", "", words)
    return "".join(word for word in re.split(r"[_\-. ]+", words) if word not in _FILLERS)


def _by_header(cells: list[str], spec: DataSettings, where: str) -> tuple[list[int], list[int]] | None:
    """The source and target columns: those that the user named, or else those with known titles."""
    asked = [split_at_commas(titles, cells.__contains__) for titles in (spec.source, spec.target)]
    if all(name and name in cells for names in asked for name in names):
        return list(map(cells.index, asked[0])), list(map(cells.index, asked[1]))
    heads = [_word(cell, spec.legacy) for cell in cells]
    for source, target in SIDES:
        if source in heads and target in heads:
            if heads.count(source) > 1 or heads.count(target) > 1:
                raise UserError(f"{where}: two columns have the same name. Rename one.")
            further = [
                k
                for k, head in enumerate(heads)
                if not spec.legacy.simple_pairing and re.fullmatch(rf"{source}\d+", head)
            ]
            more = [
                k
                for k, head in enumerate(heads)
                if not spec.legacy.one_target_column and re.fullmatch(rf"{target}\d+", head)
            ]
            return [heads.index(source), *further], [heads.index(target), *more]
    sources = [k for k, head in enumerate(heads) if SOURCES.fullmatch(head.rstrip("0123456789"))]
    targets = [k for k, head in enumerate(heads) if TARGETS.fullmatch(head)]
    is_plain = len({heads[k].rstrip("0123456789") for k in sources}) == 1 and len(targets) == 1
    return (sources, targets) if is_plain and not spec.legacy.simple_pairing else None


def _by_files(
    files: list[int], above: list[str], path: str, line: int, spec: DataSettings
) -> tuple[int, int]:
    """Choose the source and the target among the columns of files, when the header does not name both."""
    titles = {column: above[column] for column in files if column < len(above) and above[column]}
    words = {column: _word(title, spec.legacy) for column, title in titles.items()}
    if spec.legacy.simple_pairing and len(files) == 2:
        left, right = (titles.get(column, "").lower() for column in files)
        backward = left in ("target", "output") or right in ("source", "input")
        return files[backward], files[not backward]
    if len(titles) < len(files) or _is_comment(above):
        if len(files) > 2:
            raise UserError(f"{path}, line {line} holds {len(files)} image paths. {FORM}")
        return files[0], files[1]
    images = [column for column in files if words[column] not in MASK_WORDS]
    first, second, *others = images if len(images) > 1 else files
    forward = bool(SOURCES.fullmatch(words[first]) or TARGETS.fullmatch(words[second]))
    backward = bool(SOURCES.fullmatch(words[second]) or TARGETS.fullmatch(words[first]))
    if forward != backward and not others:
        return (first, second) if forward else (second, first)
    flags = {"data": path, "source": titles[first], "target": titles[second]}
    raise UserError(
        f"{path} has the columns {', '.join(titles.values())}; which is the source, and which the target? "
        f"From {titles[first]} to {titles[second]}, that is:\n  bbdm train "
        + " ".join(f"--{flag}={shlex.quote(value)}" for flag, value in flags.items())
    )


def _completed(
    data: list[Row], cells: list[str], sources: list[int], targets: list[int], spec: DataSettings
) -> Columns:
    heads = [cell.lower() for cell in cells]
    groups = [column for column, head in enumerate(heads) if _GROUP.fullmatch(head)]
    # Prefer a column such as `patient`: next to one, `group` may mean the arm of a study.
    group = min(
        groups, key=lambda column: (heads[column] == "group", heads[column].startswith("case")), default=None
    )
    split = heads.index("split") if "split" in heads else None
    if spec.legacy.simple_pairing:
        return Columns(data, sources, targets, split, group)
    spare = [column for column in range(len(cells)) if column not in (*sources, *targets)]
    splits = [
        column
        for column in spare
        for values in [{row[column].lower() for _, row in data if column < len(row)}]
        if values and (values <= SPLITS.keys() or (heads[column] in _SPLIT_HEADS and values & SPLITS.keys()))
    ]
    masks = [k for k in spare if cells[k] == spec.mask] or [
        k for k in spare if _word(cells[k], spec.legacy) in MASK_WORDS
    ]
    return Columns(
        data,
        sources,
        targets,
        next(iter(splits), None) if split is None else split,
        group,
        next(iter(masks), None),
        next((k for k in spare if spec.regions and cells[k] == spec.regions), None),
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(known.by_name, cells))
