"""Guessing which cases belong together, as a patient's scans or a slide's tiles do."""

import re

_NUMBERED = re.compile(
    r"(?<![a-z])(?:patient|subject|sub|slide|scene)[-_ ]?\d+(?![a-z\d])|^.+(?=[/_-](?:slice|tile)[-_]?\d+$)",
    re.IGNORECASE,
)
_SERIES = re.compile(r"\D*\d+(?=[-_. ].*\d)")


def guessed(names: list[str], given: list[str]) -> tuple[list[str], str]:
    """Each name's group, and in words how it was found.

    By a list's column, else by a numbered patient or the like in the names, else by top folder.
    """
    if any(given):
        return [group or name for name, group in zip(names, given, strict=True)], "the list's column"
    found = [match[0] for name in names if (match := _NUMBERED.search(name))]
    if len(found) == len(names):
        return found, f"name, as in {found[0]}"
    return [name.partition("/")[0] for name in names], "folder"


def series(training: list[str], held_out: list[str]) -> list[str] | None:
    """Each training name up to its first number, as in `well3` of `well3_t07`, if the split keeps such whole.

    Whoever made that split took them for separate acquisitions.
    """
    found = [match[0] for name in (*training, *held_out) if (match := _SERIES.match(name))]
    own, others = found[: len(training)], set(found[len(training) :])
    is_kept = len(found) == len(training) + len(held_out) and others and others.isdisjoint(own)
    return own if is_kept and 1 < len(set(own)) <= len(own) / 2 else None
