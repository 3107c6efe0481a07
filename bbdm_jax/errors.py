"""The exception for user errors, the log, and helpers that format messages."""

import contextlib
import logging
from collections.abc import Iterator

log = logging.getLogger("bbdm")


class UserError(Exception):
    """An error that the user can fix. The message names the cause and the cure.

    The command line prints the message without a traceback and exits non-zero.
    """


class Notes:
    """Logs warnings about files, only the first of each kind."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, notes: dict[str, str]) -> None:
        for kind, note in notes.items():
            if kind not in self._said:
                self._said.add(kind)
                log.warning(f"{note} That may be so for others too.")


@contextlib.contextmanager
def attempt(action: str, cure: str) -> Iterator[None]:
    """Turn an OSError into the `UserError` "Cannot <action>: <reason>. <cure>"."""
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot {action}: {error.strerror or error}. {cure}") from error


def listed(names: list[str], limit: int = 10) -> str:
    """Names for a message, one a line."""
    more = [f"... and {len(names) - limit:,} more"] if len(names) > limit else []
    return "".join(f"\n  {name}" for name in names[:limit] + more)


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in "\t\r" else cell


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table, with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([label.ljust(first), *map(str.rjust, rest, widths)]) for label, *rest in rows]
