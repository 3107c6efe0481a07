"""Detects the kinds of image that a folder holds for each case, such as `mr` and `ct`."""

import posixpath
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from bbdm_jax.compat.readings import Legacy
from bbdm_jax.data.pairing import matching
from bbdm_jax.data.pairing.places import SPLITS, split_of
from bbdm_jax.errors import UserError, listed
from bbdm_jax.formats import known

SOURCES = re.compile("sources?|src|inputs?|in|signal|noisy|low|lq|lr|blurry|hazy|h&?e", re.IGNORECASE)
TARGETS = re.compile(
    "targets?|tgt|outputs?|out|gt|(ground[_ -]?)?truth|clean|high|hq|hr|normal|sharp|ihc", re.IGNORECASE
)
_OFTEN_SOURCES = re.compile(r"mri?|t1\w?|cbct|labels?|sar|bf|brightfield|phase", re.IGNORECASE)
_SOURCE_WORDS = re.compile("low|lr|noisy|quarter|sar|pre", re.IGNORECASE)  # In a longer name.
_CHANNEL = re.compile(r"(?:[wc]\d|(?:ch|channel)\d+)(?!\d)", re.IGNORECASE)
_OTHER_KINDS = re.compile(r"ct|pet|t2\w?|flair|seg|masks?", re.IGNORECASE)
MASK_WORDS = frozenset({"mask", "masks"})
_NOT_IMAGES = MASK_WORDS | {"seg", "inst"}
_MAX_KINDS, _PLACES = 12, 4
_AFTER_SPLIT = re.compile(rf"(?:{'|'.join(SPLITS)})([_\- ].+)", re.IGNORECASE)
_SPLIT_WORD = re.compile(rf"(?<![a-z])({'|'.join(SPLITS)})(?![a-z])", re.IGNORECASE)
_SEPARATORS = re.compile(r"([_\-. ])")

Cut = Callable[[list[str]], tuple[str, str] | None]
"""(the parts of a path) -> its kind, and the path with the kind removed."""
Place = Callable[[str, list[str]], str]
"""(a kind, its files) -> the folder or pattern that selects them."""


class Kind(NamedTuple):
    """A `word` that marks a kind, the folder or pattern that selects its files, and their count."""

    word: str
    place: str
    files: int


def find(root: str, files: list[str], legacy: Legacy) -> list[Kind]:
    """The kinds among these relative paths. It is empty unless several kinds have matching file names."""
    parts = [known.stem(file).split("/") for file in files]

    def kinds_by(cut: Cut, place: Place, is_folder: bool) -> list[Kind]:
        parallel = _parallel(_sorted_by(cut, parts))
        sizes = [len(own) for own in parallel.values()]
        if sum(sizes) <= len(files) / 2:
            return []
        if not is_folder and max(sizes) == 1:  # Any two names differ in a word.
            return []
        kinds = [
            Kind(word.strip("_- "), f"{root}/{place(word, [files[i] for i in own.values()])}", len(own))
            for word, own in parallel.items()
        ]
        are_kinds = (
            len(kinds) == 2
            or not are_numbered(kinds)
            or (not legacy.fewer_name_patterns and _are_channels(kinds))
        )
        return kinds if are_kinds else []  # Many numbered names are patients or slices.

    deepest = max(map(len, parts))
    found = [kinds for k, way in enumerate(_ways(deepest)) if (kinds := kinds_by(*way, k < deepest - 1))]
    if not found:
        return (
            [] if legacy.fewer_name_patterns else kinds_by(_by_whole_folder, lambda word, files: word, True)
        )
    if sides(found[0]):
        return found[0]
    channels = [kinds for kinds in found if not legacy.fewer_name_patterns and _are_channels(kinds)]
    return min(channels or found, key=_implausibility)


def _are_channels(kinds: list[Kind]) -> bool:
    return all(_CHANNEL.match(kind.word) for kind in kinds)


def _implausibility(kinds: list[Kind]) -> tuple[bool, bool, int]:
    """A sort key. A few patients can look like kinds, so prefer known words, no numbers, fewer kinds."""
    words = [kind.word for kind in kinds]
    is_known = any(_OFTEN_SOURCES.fullmatch(word) or _OTHER_KINDS.fullmatch(word) for word in words)
    return not is_known, are_numbered(kinds), len(kinds)


def name_both_sides(folders: Iterable[str]) -> bool:
    """Whether these hold a word for sources and one for targets, as `set_LR` and `set_HR` do."""
    words = {word for folder in folders for word in _SEPARATORS.split(folder)}
    return any(map(SOURCES.fullmatch, words)) and any(map(TARGETS.fullmatch, words))


def are_numbered(kinds: list[Kind]) -> bool:
    """Whether the kinds differ only by a number. Two sensors may, but so may two wells."""
    return len({re.sub(r"\d+", "", kind.word) for kind in kinds}) == 1


def sides(kinds: list[Kind]) -> tuple[Kind, Kind] | None:
    """The source and the target, if there are just two kinds and their names tell which is which."""
    for source, target in (kinds, kinds[::-1]) if len(kinds) == 2 else ():
        if SOURCES.fullmatch(source.word) and TARGETS.fullmatch(target.word):
            return source, target
    return None


def ambiguity_error(root: str, kinds: list[Kind]) -> UserError:
    images = [kind for kind in kinds if kind.word.lower() not in _NOT_IMAGES]
    source, *_, target = sorted(images if len(images) > 1 else kinds, key=_target_likelihood)
    flags = [f"--source={shlex.quote(source.place)}", f"--target={shlex.quote(target.place)}"]
    masks = [kind for kind in kinds if kind.word.lower() in MASK_WORDS and kind not in (source, target)]
    flags += [f"--mask={shlex.quote(kind.place)}" for kind in masks[:1]]
    lines = [f"{kind.word}: {kind.files:,} in {kind.place}" for kind in kinds]
    return UserError(
        f"{root} holds {len(kinds)} kinds of image; which is the source, and which the target?"
        f"{listed(lines, _MAX_KINDS)}\nName them instead of --data. From {source.word} to {target.word}, "
        f"that is:\n  bbdm train {' '.join(flags)}\n"
        "Several sources, with commas between them, become channels. If each file is a pair side by side, "
        "set data.layout=side_by_side."
    )


def _target_likelihood(kind: Kind) -> int:
    """How likely a kind is to be the target. It is used only to suggest a command."""
    is_source = SOURCES.fullmatch(kind.word) or _OFTEN_SOURCES.fullmatch(kind.word)
    is_said = any(map(_SOURCE_WORDS.fullmatch, _SEPARATORS.split(kind.word)))
    return bool(TARGETS.fullmatch(kind.word)) - bool(is_source or is_said)


def _ways(deepest: int) -> Iterator[tuple[Cut, Place]]:
    """The places in a path where the kind may be written, most likely first."""
    for depth in reversed(range(deepest - 1)):
        yield _by_folder(depth)
    yield _by_file()
    for position in (*range(-1, -1 - _PLACES, -1), *range(_PLACES)):
        yield _by_word(position)


def _by_folder(depth: int) -> tuple[Cut, Place]:
    def cut(parts: list[str]) -> tuple[str, str] | None:
        if len(parts) < depth + 2 or split_of(word := parts[depth]):
            return None
        kind = match[1] if (match := _AFTER_SPLIT.fullmatch(word)) else word
        return kind, "/".join([*parts[:depth], word.removesuffix(kind), *parts[depth + 1 :]])

    def place(word: str, files: list[str]) -> str:
        return _general([file.split("/")[: depth + 1] for file in files], f"*{word}")

    return cut, place


def _by_whole_folder(parts: list[str]) -> tuple[str, str] | None:
    """The kind is the whole folder path, with `*` for the split. This finds sides at different depths."""
    pieces = _SPLIT_WORD.split("/".join(parts[:-1]))
    return ("*".join(pieces[::2]), "/".join([*pieces[1::2], parts[-1]])) if len(parts) > 1 else None


def _by_file() -> tuple[Cut, Place]:
    def cut(parts: list[str]) -> tuple[str, str] | None:
        return (parts[-1], "/".join(parts[:-1])) if len(parts) > 1 and not parts[-1].isdigit() else None

    return cut, lambda word, files: _general([file.split("/") for file in files], f"{word}.*")


def _by_word(position: int) -> tuple[Cut, Place]:
    def cut(parts: list[str]) -> tuple[str, str] | None:
        pieces = _SEPARATORS.split(parts[-1])
        at = 2 * position + (position < 0)
        if len(pieces) < 3 or not -len(pieces) <= at < len(pieces) or pieces[at].isdigit():
            return None
        word, pieces[at] = pieces[at], ""
        return word, "/".join([*parts[:-1], "".join(pieces)])

    def place(word: str, files: list[str]) -> str:
        name = posixpath.basename(files[0])
        pieces = _SEPARATORS.split(stem := known.stem(name))
        at = (2 * position + (position < 0)) % len(pieces)
        ending = name[len(stem) :] if all(file.endswith(name[len(stem) :]) for file in files) else ".*"
        before = f"*{pieces[at - 1]}" if at else ""
        last = before + word + (f"{pieces[at + 1]}*" if at + 1 < len(pieces) else ending)
        return _general([file.split("/") for file in files], last)

    return cut, place


def _general(each: list[list[str]], last: str) -> str:
    """A pattern for paths of one depth. `last` stands for their last parts, if those differ."""
    *folders, names = (set(column) for column in zip(*each, strict=False))
    return "/".join(
        [*(own.pop() if len(own) == 1 else "*" for own in folders), names.pop() if len(names) == 1 else last]
    )


def _sorted_by(cut: Cut, paths: list[list[str]]) -> dict[str, dict[str, int]]:
    """Each kind's files, keyed by their names without the kind. It is empty if there are too many kinds."""
    members: dict[str, dict[str, int]] = {}
    for i, parts in enumerate(paths):
        if found := cut(parts):
            members.setdefault(found[0], {})[found[1]] = i
            if len(members) > _MAX_KINDS:
                return {}
    return members


def _parallel(members: dict[str, dict[str, int]]) -> dict[str, dict[str, int]]:
    """The kinds in which most files have a partner in the most common kind."""
    commonest = max((list(own) for own in members.values()), key=len) if members else []
    found = {
        word: own
        for word, own in sorted(members.items())
        if len(matching.partners(list(own), commonest)) > max(len(own), len(commonest)) / 2
    }
    return found if len(found) > 1 else {}
