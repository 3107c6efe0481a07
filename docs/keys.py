"""Rewrites the tables of configuration.md from the schema. `make docs` runs it."""

import math
import re
from pathlib import Path

from bbdm_jax.config.schema import KEYS

MARKS = {"never": "", "always": " ✎", "same data": " ✎", "untrained": " ✧"}


def row(name: str) -> str:
    key = KEYS[name]
    default = ",".join(map(str, key.default)) if isinstance(key.default, tuple) else str(key.default).lower()
    bounds = {"above": key.above, "below": key.below, "at most": key.at_most}
    allowed = [f"`{choice}`" for choice in key.choices]
    allowed += [f"{word} {bound}" for word, bound in bounds.items() if math.isfinite(bound)]
    return (
        f"| `{name}`{MARKS[key.resume]} | {default and f'`{default}`'} | {', '.join(allowed)} | {key.doc} |\n"
    )


def updated(manual: str) -> str:
    """Each table follows a comment that names its sections. `general` is the keys that have none."""

    def table(found: re.Match[str]) -> str:
        names = [name for name in KEYS if (name.rpartition(".")[0] or "general") in found[2].split()]
        return (
            found[1] + "| Key | Default | Values | Meaning |\n|---|---|---|---|\n" + "".join(map(row, names))
        )

    return re.sub(r"(<!-- keys: (.*) -->\n)(?:\|.*\n)*", table, manual)


if __name__ == "__main__":
    path = Path(__file__).with_name("configuration.md")
    path.write_text(updated(path.read_text("utf-8")), "utf-8")
