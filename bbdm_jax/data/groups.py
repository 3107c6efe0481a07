"""Guessing which cases belong together, as a patient's scans or a slide's tiles do."""

import re

_NUMBERED = re.compile(
    r"(?<![a-z])(?:patient|subject|sub|slide|scene)[-_ ]?\d+(?![a-z\d])|^.+(?=[/_-](?:slice|tile)[-_]?\d+$)",
    re.IGNORECASE,
)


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
