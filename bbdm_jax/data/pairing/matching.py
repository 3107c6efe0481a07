"""Pairs the files of two folders by name, whatever their extension, prefix or suffix."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import product

from bbdm_jax.data.pairing.file_pairs import Entry
from bbdm_jax.errors import UserError, listed
from bbdm_jax.formats import known
from bbdm_jax.system import paths

_SUFFIX = re.compile(r"(?<=[^/])[_\-. ][^_\-. /]+$|(?<=\d)[^\W\d_]+$")
_PREFIX = re.compile(r"(?:^|(?<=/))(?:[^_\-. /]+[_\-. ]|[^\W\d_]+(?=\d))(?=[^/]+$)")


def match(
    source_folder: str, sources: Sequence[str], target_folder: str, targets: Sequence[str]
) -> list[Entry]:
    """Entries for two lists of relative paths. Every file must find exactly one partner."""
    source_names, target_names = unique_stems(source_folder, sources), unique_stems(target_folder, targets)
    source_keys, target_keys = _keys(source_names, target_names)
    partners = dict(zip(target_keys, targets, strict=True))
    sourced = set(source_keys)
    lonely = [
        f"{source_folder}/{file}"
        for key, file in zip(source_keys, sources, strict=True)
        if key not in partners
    ]
    lonely += [f"{target_folder}/{file}" for key, file in partners.items() if key not in sourced]
    if lonely:
        raise UserError(
            f"{len(lonely):,} file(s) have no partner of the same name:{listed(lonely, 20)}\n"
            "Add the partners, remove these files, or list the pairs in a CSV file and pass that as --data."
        )
    return [
        Entry(key, name, f"{source_folder}/{file}", f"{target_folder}/{partners[key]}")
        for key, name, file in zip(source_keys, source_names, sources, strict=True)
    ]


def partners(names: list[str], others: list[str]) -> dict[str, str]:
    """The other name of each name that has one, as `match` would pair them."""
    keys, other_keys = _keys(names, others)
    by_key = dict(zip(other_keys, others, strict=True))
    return {name: by_key[key] for name, key in zip(names, keys, strict=True) if key in by_key}


def files_by_name(folder: str, flag: str) -> dict[str, str]:
    """The scans under the folder that a flag gave, by relative path without the extension."""
    names = known.list_scans(folder := paths.absolute(folder), flag)
    return {stem: f"{folder}/{name}" for stem, name in zip(unique_stems(folder, names), names, strict=True)}


def unique_stems(folder: str, names: Sequence[str]) -> list[str]:
    """The paths without extensions, which name the outputs and so must differ."""
    stems = [known.stem(path) for path in names]
    seen: dict[str, str] = {}
    for stem, path in zip(stems, names, strict=True):
        other = seen.setdefault(_composed(stem), path)
        if other != path:
            raise UserError(
                f"{folder}/{other} and {folder}/{path} would share the name {stem!r}, and so one output. "
                "Rename or remove one."
            )
    return stems


def _composed(name: str) -> str:
    """macOS stores an accented letter as two characters, other systems as one."""
    return unicodedata.normalize("NFC", name)


def _keys(sources: list[str], targets: list[str]) -> tuple[list[str], list[str]]:
    """Keys under the plainest reading of the names that pairs the most files."""
    best = sources, targets = [_composed(name) for name in sources], [_composed(name) for name in targets]
    most = len(set(sources) & set(targets))
    if most == min(len(sources), len(targets)):
        return best
    spellings: tuple[Callable[[str], str], ...] = (str, str.casefold)
    for spell, first, second in product(spellings, _readings(sources), _readings(targets)):
        keys = [spell(key) for key in first], [spell(key) for key in second]
        left, right = set(keys[0]), set(keys[1])
        if len(left) == len(sources) and len(right) == len(targets) and len(left & right) > most:
            best, most = keys, len(left & right)
            if most == min(len(sources), len(targets)):
                break
    return best


def _readings(names: list[str]) -> Iterable[list[str]]:
    """The names as they are, then without the suffix or the prefix that most of them carry."""
    yield names
    for pattern in (_SUFFIX, _PREFIX):
        found = [pattern.search(name) for name in names]
        for affix, count in Counter(one[0] for one in found if one).most_common(1):
            if count > len(names) / 2 and (count > 1 or not any(c.isdigit() for c in affix)):
                yield [
                    name[: one.start()] + name[one.end() :] if one and one[0] == affix else name
                    for name, one in zip(names, found, strict=True)
                ]
