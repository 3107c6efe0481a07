"""Pairs files by name, ignoring the extension and a tag for the side, such as `_mr` or `ct_`."""

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product

from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.pairing.places import Found, composed
from bbdm_jax.errors import UserError, listed, log

_SUFFIX = re.compile(r"(?<=[^/])[_\-. ][^_\-. /]+$|(?<=\d)(?:[^\W\d_]+|x\d)$")
_PREFIX = re.compile(r"(?:^|(?<=/))(?:[^_\-. /]+[_\-. ]|[^\W\d_]+(?=\d))(?=[^/]+$)")
_WORDS, _RUNS = re.compile(r"[^_\-. /]+"), re.compile(r"\d+|[^\W\d_]+")

Keys = tuple[list[str], list[str]]


def match(sources: Sequence[Found], targets: Sequence[Found]) -> list[Entry]:
    """Every file must find exactly one partner."""
    keys, partnered = _joined(sources, targets, spares=False)
    return [
        Entry(key, source.name, source.path, target.path)
        for key, source, target in zip(keys, sources, partnered, strict=True)
    ]


def widened(
    entries: Sequence[Entry], sources: Sequence[Found], further: Sequence[Found], targets: bool = False
) -> list[Entry]:
    """Add each entry's partner in `further` as one more source file, or target file if `targets`."""
    each = zip(entries, _joined(sources, further, spares=True)[1], strict=True)
    if targets:
        return [entry._replace(more_targets=(*entry.more_targets, found.path)) for entry, found in each]
    return [entry._replace(more=(*entry.more, found.path)) for entry, found in each]


def warn_of_spares(entries: Iterable[Entry], further: Iterable[Found]) -> None:
    used = {path for entry in entries for path in (*entry.more, *entry.more_targets)}
    if spare := sorted({one.path for one in further} - used):
        log.warning(f"Not using {len(spare):,} file(s) that go with no first source:{listed(spare, 3)}")


def masked(entries: Sequence[Entry], masks: Sequence[Found], place: str) -> list[Entry]:
    """The entries with their masks, which were found at `place`. Every entry must have one."""
    found = masks_of([one.name for one in entries], [one.key for one in entries], masks, place)
    if unmasked := [one.source for one in entries if one.name not in found]:
        raise UserError(
            f"{len(unmasked):,} file(s) have no mask in {place}. "
            f"Give each a mask with the same name:{listed(unmasked)}"
        )
    return [one._replace(mask=found[one.name]) for one in entries]


def masks_of(names: list[str], aliases: list[str], masks: Sequence[Found], place: str) -> dict[str, str]:
    """Each name's mask, matched by the name, its alias or its folder, whichever matches the most.

    A single mask file that is named directly serves every case. Extra masks are ignored.
    """
    if [mask.path for mask in masks] == [place]:
        return dict.fromkeys(names, place)
    found: dict[str, str] = {}
    ways = names, aliases, [posixpath.dirname(name) or name for name in names]
    for way, labels in product(ways, ([mask.name for mask in masks], [mask.key for mask in masks])):
        files = {label: mask.path for label, mask in zip(labels, masks, strict=True)}
        if len(found) < len(names) and len(files) == len(masks):
            own = partners(list(dict.fromkeys(way)), labels)
            more = {name: files[own[one]] for name, one in zip(names, way, strict=True) if one in own}
            found = max(found, more, key=len)
    return found


def _joined(sources: Sequence[Found], others: Sequence[Found], spares: bool) -> tuple[list[str], list[Found]]:
    """Each source's key and partner. With `spares`, some others may have no source."""
    keys, other_keys = _best_keys(sources, others)
    by_key, sourced = dict(zip(other_keys, others, strict=True)), set(keys)
    unpaired = [one.path for key, one in zip(keys, sources, strict=True) if key not in by_key]
    unpaired += [one.path for key, one in by_key.items() if key not in sourced and not spares]
    if unpaired:
        raise UserError(
            f"{len(unpaired):,} file(s) have no partner of the same name:{listed(unpaired, 20)}\n"
            "Add the partners, remove these files, or list the pairs in a CSV file and pass that as --data."
        )
    return keys, [by_key[key] for key in keys]


def _best_keys(sources: Sequence[Found], others: Sequence[Found]) -> Keys:
    """Keys to pair by: the text that the `*`s matched, if that is unique and pairs best, else the names."""
    names = [one.name for one in sources], [one.name for one in others]
    starred = [one.key for one in sources], [one.key for one in others]
    if starred == names or any(len(set(side)) < len(side) for side in starred):
        return _keys(*names)
    found = _keys(*starred)
    return found if _shared(found) == len(sources) else max(found, _keys(*names), key=_shared)


def partners(names: list[str], others: list[str]) -> dict[str, str]:
    """Each name's partner among `others`, if it has one, as `match` would pair them."""
    keys, other_keys = _keys(names, others)
    by_key = dict(zip(other_keys, others, strict=True))
    return {name: by_key[key] for name, key in zip(names, keys, strict=True) if key in by_key}


def _shared(keys: Keys) -> int:
    return len(set(keys[0]).intersection(keys[1]))


def _keys(sources: list[str], targets: list[str]) -> Keys:
    """Keys for both sides, from the simplest normalisation of the names that pairs the most files."""
    best = sources, targets = [composed(name) for name in sources], [composed(name) for name in targets]
    most = _shared(best)
    for keys in _candidate_keys(sources, targets) if most < min(len(sources), len(targets)) else ():
        if (count := _shared(keys)) > most and all(len(set(side)) == len(side) for side in keys):
            best, most = keys, count
            if most == min(len(sources), len(targets)):
                break
    return best


def _candidate_keys(sources: list[str], targets: list[str]) -> Iterator[Keys]:
    spellings: tuple[Callable[[str], str], ...] = (str, str.casefold)
    for spell, first, second in product(spellings, _trimmed(sources), _trimmed(targets)):
        yield [spell(key) for key in first], [spell(key) for key in second]
    for words in (_WORDS, _RUNS):
        ours, theirs = ([_words(words, name) for name in side] for side in (sources, targets))
        yield _untagged(ours, theirs), _untagged(theirs, ours)


def _trimmed(names: list[str]) -> Iterator[list[str]]:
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


def _words(expression: re.Pattern[str], name: str) -> list[str]:
    """A word that a file's name repeats from its folder's counts once."""
    folder, _, own = name.casefold().rpartition("/")
    above = expression.findall(folder)
    return above + [word for word in expression.findall(own) if word not in above or word.isdigit()]


def _untagged(names: list[list[str]], others: list[list[str]]) -> list[str]:
    """Remove the words that most of these names have and none of `others` do. Numbers are kept."""
    counts = Counter(word for name in names for word in set(name) if not word.isdigit())
    tags = {word for word, count in counts.items() if count > len(names) / 2}
    tags -= {word for name in others for word in name}
    if len(names) == 1:  # With one name, a numbered word like p3 is an ID, except sensor names like s1 or t2.
        tags = {word for word in tags if re.fullmatch(r"\D+|[st]\d\D*", word)}
    return ["_".join(word.lstrip("0") or "0" for word in name if word not in tags) for name in names]
