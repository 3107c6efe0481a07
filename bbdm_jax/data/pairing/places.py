"""Lists the scans at a place that a user names: a file, a folder, or a pattern with `*`."""

import posixpath
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from bbdm_jax.compat.readings import CURRENT, Legacy
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known, listing, zarr
from bbdm_jax.formats.scan import images_in
from bbdm_jax.system import paths

SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
_SPLIT_LIKE = re.compile(rf"({'|'.join(SPLITS)}|eval)(?:[_\- ]?(?:\d+|set|data|images))?", re.IGNORECASE)


class Found(NamedTuple):
    """One scan. `name` is its path below the place, with no extension. `key` is what the stars matched."""

    name: str
    key: str
    path: str


def split_of(word: str) -> str | None:
    """The split that a folder such as `Train` or `eval15` stands for."""
    match = _SPLIT_LIKE.fullmatch(word)
    return match and SPLITS.get(match[1].lower(), "test")


def is_pattern(place: str) -> bool:
    return "*" in place and not paths.exists(place)


def is_one_scan(place: str) -> bool:
    return not is_pattern(place) and known.is_scan(place)


def several(text: str) -> list[str]:
    """Split a comma-separated list of places, and make them absolute. An existing path keeps its commas."""
    found: list[str] = []
    piece = ""
    for part in text.split(","):
        piece = f"{piece},{part}" if piece else part.strip()
        if piece and _is_there(paths.absolute(piece)):
            found, piece = [*found, piece], ""
    if found and piece and _is_there(paths.absolute(text)) and not is_pattern(paths.absolute(text)):
        found, piece = [text], ""
    return [paths.absolute(one) for one in (*found, *filter(None, piece.split(",")))]


def _is_there(place: str) -> bool:
    return paths.exists(_root(place) if is_pattern(place) else place) or known.is_scan(place)


def _root(pattern: str) -> str:
    return pattern[: pattern.index("*")].rpartition("/")[0] or "/"


def find(place: str, flag: str, legacy: Legacy = CURRENT) -> list[Found]:
    """The scans at a place. Their names must be unique, since they name the outputs."""
    if is_pattern(place := paths.absolute(place)):
        found = sorted(_matching(place, flag))
    elif known.is_scan(place) and not _holds_more(place):
        name = known.stem(posixpath.basename(known.file_and_member(place)[0]))
        found = [Found(name, name, place)]
    elif paths.exists(place):
        return in_folder(place, listing.list_scans(place, flag, legacy))
    else:
        raise UserError(f"{place} does not exist. Give {flag} a file, a folder, or a pattern with *.")
    return _unique(found)


def file_names(place: str) -> list[str]:
    """The names of all files that a folder or a pattern could take scans from, without opening any.

    It is empty for anything else, and if one of them may hold several images.
    """

    def under(folder: str, parts: list[str]) -> list[str]:
        if not parts:
            return listing.walk(folder)
        inside = filter(_expression(parts[0]).fullmatch, paths.subfolders(folder))
        below = [f"{name}/{file}" for name in inside for file in under(f"{folder}/{name}", parts[1:])]
        return paths.names_in(folder) + below

    root = _root(place) if is_pattern(place) else place
    names = under(root, list(filter(None, place[len(root) :].split("/")))) if paths.is_folder(root) else []
    return [] if any(map(_is_container, names)) else names


def _holds_more(place: str) -> bool:
    """Whether it is a group of OME-Zarr images, or the folder of a series that has other scans in it too."""
    if not (paths.is_folder(place) and (parts := known.of_several_files(place))):
        return False
    return len(listing.sort_out(place)[0]) > 1 if parts[0].medical else bool(zarr.collection_at(place))


def in_folder(folder: str, files: list[str]) -> list[Found]:
    return _unique([Found(stem := known.stem(file), stem, f"{folder}/{file}") for file in files])


def composed(name: str) -> str:
    """macOS stores an accented letter as two characters, other systems as one."""
    return unicodedata.normalize("NFC", name)


def _unique(found: list[Found]) -> list[Found]:
    seen: dict[str, str] = {}
    for name, _, path in found:
        if (other := seen.setdefault(composed(name), path)) != path:
            raise UserError(
                f"{other} and {path} would share the name {name!r}, and so one output. Rename or remove one."
            )
    return found


def _matching(pattern: str, flag: str) -> list[Found]:
    """A `*` matches anything within one part of a path. A matched folder includes all scans under it."""
    root = _root(pattern)
    if (file := known.file_and_member(f"{root}/*")[0]) != f"{root}/*":
        root = posixpath.dirname(file)
    parts = pattern[len(root) :].lstrip("/").split("/")
    expressions, others = list(map(_expression, parts)), list[str]()

    def members(name: str, stars: list[str], depth: int) -> Iterator[Found]:
        """The images in one file that the rest of the pattern names. A star there may span a slash."""
        for member in images_in(f"{root}/{name}"):
            if match := _expression("/".join(parts[depth + 1 :])).fullmatch(member):
                key = "/".join([*stars, *_starred(match, member)])
                yield Found(f"{known.stem(name)}/{member}", key, f"{root}/{name}/{member}")

    def visit(below: str, stars: list[str], depth: int) -> Iterator[Found]:
        folder, is_last = posixpath.join(root, below).rstrip("/"), depth == len(parts) - 1
        folders = paths.subfolders(folder)
        names, passed = _scans_among(folder, parts[-1]) if is_last else ([], [])
        others.extend(below + name for name in passed)
        for name in () if is_last else filter(_is_container, paths.names_in(folder)):
            if match := expressions[depth].fullmatch(name):
                yield from members(below + name, [*stars, *_starred(match, known.stem(name))], depth)
        for name in (*folders, *names):
            if not (match := expressions[depth].fullmatch(name)):
                continue
            path = f"{folder}/{name}"
            if not is_last:
                yield from visit(f"{below}{name}/", [*stars, *_starred(match, name)], depth + 1)
            elif paths.is_folder(path) and (not known.is_scan(path) or _holds_more(path)):
                scans, passed = listing.sort_out(path)
                others.extend(f"{below}{name}/{one}" for one in passed)
                for file, stem in zip(scans, map(known.stem, scans), strict=True):
                    key = "/".join([*stars, *_starred(match, name), stem])
                    yield Found(f"{below}{name}/{stem}", key, f"{path}/{file}")
            else:
                key = "/".join([*stars, *_starred(match, known.stem(name))])
                yield Found(below + known.stem(name), key, path)

    found = list(visit("", [], 0))
    listing.warn_of(others, root)
    if not found:
        raise UserError(f"No image matches {pattern}. Check {flag}; each * stands for part of one name.")
    return found


def _expression(pattern: str) -> re.Pattern[str]:
    return re.compile("(.*)".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL)


def _is_container(name: str) -> bool:
    return bool((format := known.by_name(name)) and format.container)


def _scans_among(folder: str, pattern: str) -> tuple[list[str], list[str]]:
    """A folder's scans, and the other files that match. A pattern with an ending asks for that format."""
    names, passed = listing.sort_out(folder, deep=False)
    passed = list(filter(_expression(pattern).fullmatch, passed))
    asked = [name for name in passed if (format := known.by_name(pattern)) and format.optional]
    return sorted(names + asked), [name for name in passed if name not in asked]


def _starred(match: re.Match[str], stem: str) -> list[str]:
    """The text that the `*`s of one path part matched, without the extension. Empty if it has no `*`."""
    pieces = [stem[slice(*match.span(k + 1))] for k in range(match.re.groups)]
    return ["_".join(filter(None, pieces))] if pieces else []
