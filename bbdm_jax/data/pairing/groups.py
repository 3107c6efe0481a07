"""Groups pairs by patient, slide or scene, so that no group is divided between splits."""

import collections
import posixpath
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from bbdm_jax.compat.readings import CURRENT, Legacy
from bbdm_jax.errors import UserError, listed

_NUMBERED = r"(?i)(?<![a-z])(?:{})[-_ ]?\d+(?![a-z\d])"
_PATIENT = re.compile(
    _NUMBERED.format("patient|pat|subject|sub|case|brats-[a-z]+") + r"|(?<![a-z])sub-[a-z\d]+(?=_)"
)
_DONOR = re.compile(_NUMBERED.format("donor|participant|volunteer|animal|mouse|rat"))
_SCENE = re.compile(_NUMBERED.format("slide|scene"))
_CUT_UP = re.compile(r"(?i)^.+(?=[/_-](?:slice|tile|patch|crop)[-_]?\d+$)")
_FEW = 4  # Up to this many folders or names without a number are taken as classes, not patients.
_NAMED_SERIES = re.compile(r"\D+(?=[-_. ][^\W\d_]*\d+$)")
_SERIES = [re.compile(rf"(?:\D*\d+(?!\d)){{{numbers}}}(?=[-_. ].*\d)") for numbers in (1, 2, 3)]
_ENDS_IN_SLICE = re.compile(_NUMBERED.format("slice|frame|z") + "$")
_SCAN = re.compile(_NUMBERED.format("p|pt|id|vol|volume|scan|stack|well|pos|video|sample|specimen"))
_RUN_ON = re.compile(r"(?i).*?\d(?=[ztf]\d)")  # As `P3` in `P3z07`.
_COUNTED = r"^(.*\D)\d+\D*$"  # All that comes before the last number.
_OF_A_SERIES = re.compile(r"(?i)(?<![a-z])([tzf]|tp|time(.?(point|lapse))?|frame|slice|plane|movie)[-_ ]?$")
_SLICE = re.compile(r"(.*)/slice_(\d+)", re.DOTALL)


class Groups(NamedTuple):
    """A grouping of names.

    Attributes:
        of_each: each name's group.
        how: the rule, in words. It is empty if every name is its own group.
        named: whether a group's name means the same in every split, which a folder such as `001` may not.
    """

    of_each: list[str]
    how: str
    named: bool = False


def grouped(
    names: list[str],
    given: Sequence[str],
    rule: str,
    key: str = "data.group",
    held_out: Sequence[str] = (),
    legacy: Legacy = CURRENT,
) -> Groups:
    """Group names by `rule`: `auto`, `none`, or a regular expression whose match is the group.

    `given` are the groups from a CSV list. `held_out` are the names in another split: a guessed grouping that
    would span both splits is rejected.
    """
    if rule == "none":
        return Groups(names, "")
    found = _guessed(names, given, held_out, legacy) if rule == "auto" else _matched(names, rule, key)
    return found if len(set(found.of_each)) < len(names) else found._replace(how="")


def question(names: list[str]) -> str:
    """For names that `auto` leaves ungrouped: the choices, if they may yet be parts of a few wholes.

    They may if a few stems are each counted through, as in `kidneyA_000`; or if there is one stem, and it
    speaks of time or slices.
    """
    numbers = collections.defaultdict(list)
    for name in names:
        if not (match := re.match(_COUNTED, name)):
            return ""
        numbers[match[1]].append(int(re.findall(r"\d+", name)[-1]))
    if not 0 < len(numbers) <= len(names) / 2 or any(_PATIENT.search(name) for name in names):
        return ""
    if len(numbers) == 1:
        is_open = bool(_OF_A_SERIES.search(min(numbers)))
    else:
        in_order = sum(len({*own} & {number + 1 for number in own}) for own in numbers.values())
        repeated = len(names) - len({number for own in numbers.values() for number in own})
        is_open = max(in_order, repeated) >= len(names) / 3
    stems = ", ".join(stem.rstrip("-_. /") for stem in list(numbers)[:_FEW]) + ", ..." * (len(numbers) > _FEW)
    return is_open * (
        f"Do {names[0]} and {names[1]} come from the same patient, specimen or recording? The names do not "
        "settle it, and splits and intervals depend on it. Add one of:\n"
        f"  --config.data.group={shlex.quote(_COUNTED)}  for {len(numbers):,} group(s): {stems}\n"
        f"  --config.data.group=none  for {len(names):,} that are independent"
    )


def divides_stems(names: list[str], held_out: Sequence[str]) -> bool:
    """Whether a split has several of the stems of `question` in training, and one of them on both sides."""
    ours, theirs = (
        {match[1] for one in own if (match := re.match(_COUNTED, one))} for own in (names, held_out)
    )
    return len(ours) > 1 and not ours.isdisjoint(theirs)


def _guessed(names: list[str], given: Sequence[str], held_out: Sequence[str], legacy: Legacy) -> Groups:
    if any(given):
        return Groups(
            [own or name for name, own in zip(names, given, strict=True)], "the list's column", True
        )
    if patients := _in_every_name(_PATIENT, names):
        return patients
    if not legacy.fewer_name_patterns and (donors := _several(_in_every_name(_DONOR, names))):
        return donors
    wholes = _in_every_name(_SCENE, names) or _in_every_name(_CUT_UP, names)
    start = posixpath.commonprefix(names).rfind("/") + 1
    if any("/" in name[start:] for name in names):
        return _by_folder(names, start, wholes)
    if wholes:
        return wholes
    if series := _series(names, held_out):
        are_slices = not legacy.fewer_name_patterns and _ENDS_IN_SLICE.search(series.of_each[0])
        return (_several(_in_every_name(_SCAN, names)) or series) if are_slices else series
    if not legacy.fewer_name_patterns and (series := _run_on_series(names, held_out)):
        return series
    if start and len(names) > 1:
        return Groups([name[: start - 1] for name in names], "folder")
    return _named_series(names, held_out) or Groups(names, "")


def _by_folder(names: list[str], start: int, wholes: Groups | None) -> Groups:
    """Group by the first folder that differs, unless those folders look like classes."""
    parts = [name[start:].split("/") for name in names]
    folders = {own[0] for own in parts}
    are_classes = len(folders) <= _FEW and not any(re.search(r"\d", folder) for folder in folders)
    if wholes:
        both = set(zip((own[0] for own in parts), wholes.of_each, strict=True))
        if are_classes or len(both) == len(folders):  # Each folder then holds just one.
            return wholes
    if are_classes and all(len(own) > 2 for own in parts):
        below = [name[:start] + "/".join(own[:2]) for name, own in zip(names, parts, strict=True)]
        if (
            _FEW < len(set(below)) == len({own[1] for own in parts})
        ):  # Visit names would repeat across patients.
            return Groups(below, f"folder, as in {below[0]}")
    return Groups([name[:start] + own[0] for name, own in zip(names, parts, strict=True)], "folder")


def _in_every_name(expression: re.Pattern[str], names: list[str]) -> Groups | None:
    found = []
    for name in names:
        if not (match := expression.search(name)):
            return None
        found.append(match[0])
    return Groups(found, f"name, as in {found[0]}", True) if found else None


def _several(groups: Groups | None) -> Groups | None:
    return groups if groups and len(set(groups.of_each)) > 1 else None


def _series(names: list[str], held_out: Sequence[str]) -> Groups | None:
    """Group by the prefix up to the first number that varies, as `well3` in `well3_t07`."""
    for expression in _SERIES:
        found = _starts(expression, names)
        if not _recur(found, names):
            return None
        if len(set(found)) > 1:
            return _unless_split(found, _starts(expression, held_out))
    return None


def _run_on_series(names: list[str], held_out: Sequence[str]) -> Groups | None:
    found = _starts(_RUN_ON, names)
    is_series = _recur(found, names) and len(set(found)) > 1
    return _unless_split(found, _starts(_RUN_ON, held_out)) if is_series else None


def _named_series(names: list[str], held_out: Sequence[str]) -> Groups | None:
    """Group by a prefix without digits, as `anna` in `anna_z07`."""
    found = _starts(_NAMED_SERIES, names)
    is_series = len(found) == len(names) and len(set(found)) > _FEW
    return _unless_split(found, _starts(_NAMED_SERIES, held_out)) if is_series else None


def _recur(starts: list[str], names: list[str]) -> bool:
    """Whether every name has a prefix, and each prefix has at least two names on average."""
    return len(starts) == len(names) and len(set(starts)) <= len(names) / 2


def _starts(expression: re.Pattern[str], names: Sequence[str]) -> list[str]:
    return [match[0] for name in names if (match := expression.match(name))]


def _unless_split(starts: list[str], held_out: list[str]) -> Groups | None:
    is_whole = set(starts).isdisjoint(held_out)
    return Groups(starts, f"the start of the name, as in {starts[0]}") if is_whole else None


def _matched(names: list[str], rule: str, key: str) -> Groups:
    try:
        expression = re.compile(rule)
    except re.error as error:
        raise UserError(f"{key} is {rule!r} ({error}). Give auto, none or a regular expression.") from None
    matches = {name: expression.search(name) for name in names}
    groups = {name: match[min(expression.groups, 1)] for name, match in matches.items() if match}
    if unmatched := [name for name in names if not groups.get(name)]:
        raise UserError(f"{key}={rule} matches nothing in these names. Widen it:{listed(unmatched)}")
    return Groups([groups[name] for name in names], f"the pattern {rule}", True)


def slice_of(name: str) -> tuple[str, int] | None:
    """The volume and the index of a picture that is named like `VOLUME/slice_0003`."""
    match = _SLICE.fullmatch(name)
    return match and (match[1], int(match[2]))
