"""Resolves the paths that users give in flags, config keys, the environment or Python calls."""

import functools
import os
import re
from typing import TYPE_CHECKING

from bbdm_jax.errors import UserError, log

if TYPE_CHECKING:
    from pathlib import Path

_BUCKET = re.compile(r"gs://[^/]")


def locate(given: str | os.PathLike[str]) -> str:
    """A local path with its `~` expanded, which a shell does not do after `=`; or a gs:// path."""
    path = os.fspath(given)
    if _BUCKET.match(path):
        return path
    if re.match(r"/?gs:/", path):
        raise UserError(f"{path} names no bucket. Write gs://BUCKET/FOLDER; from Python, as a string.")
    if "://" in path:
        raise UserError(
            f"{path} is neither a local path nor a gs:// one. Copy the files to a disk, or mount their "
            "store, and give that path."
        )
    if not path.startswith("~"):
        return path
    expanded = os.path.expanduser(path)
    if os.path.lexists(path) and (expanded == path or not os.path.lexists(expanded)):
        if expanded != path:
            _warn_of_literal(os.path.abspath(path), expanded)
        return os.path.abspath(path)
    if expanded == path:
        user = path.partition("/")[0]
        raise UserError(f"{path} starts with {user}, which is nobody's home folder. Write ~/... or ./{path}.")
    return expanded


@functools.cache
def _warn_of_literal(literal: str, expanded: str) -> None:
    log.warning(
        f"Using {literal}, as {expanded} does not exist. Move it by that full path: to a shell, a bare ~ is "
        "your whole home folder."
    )


def cache_dir() -> "Path":
    """$BBDM_CACHE, or else bbdm-jax in the user's cache folder."""
    from pathlib import Path  # Here, as --help imports this module.

    if chosen := os.environ.get("BBDM_CACHE"):
        if "://" in chosen:
            raise UserError(f"$BBDM_CACHE is {chosen}. Set it to a folder on a disk.")
        return Path(locate(chosen))
    return Path(locate(os.environ.get("XDG_CACHE_HOME", "")) or Path.home() / ".cache") / "bbdm-jax"
