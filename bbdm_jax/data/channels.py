"""`data.source_channels` and `data.target_channels`: which of a file's channels make a side."""

from collections.abc import Sequence
from typing import NamedTuple

from bbdm_jax.errors import UserError


class Picked(NamedTuple):
    """A channel selection: the `text` of a config `key`, with indices from 0 or names. Empty selects all.

    With `optional`, a file that has just as many channels as are selected is taken as it is.
    """

    text: str = ""
    key: str = ""
    optional: bool = False

    def among(self, names: Sequence[str], path: str) -> list[int]:
        """The selected indices, given the channels' names (empty if unnamed). A name wins over an index."""
        if not self.text:
            return list(range(len(names)))
        words = [self.text] if self.text in names else [word.strip() for word in self.text.split(",")]
        found = [_indices(word, names) for word in words]
        if all(len(one) == 1 for one in found):
            return [one[0] for one in found]
        is_named_otherwise = any(names) and not all(map(str.isdecimal, words))
        if self.optional and len(names) == len(words) and not is_named_otherwise:
            return list(range(len(names)))
        held = ", ".join(f"{k} ({name})" if name else str(k) for k, name in enumerate(names))
        raise UserError(
            f"{self.key} is {self.text!r}, but the channels of {path} are {held}. "
            "Give indices from 0, or names that occur once."
        )


def _indices(word: str, names: Sequence[str]) -> list[int]:
    exact = [k for k, name in enumerate(names) if word and name == word]
    if not exact and word.isdecimal():
        return [int(word)] * (int(word) < len(names))
    return exact or [k for k, name in enumerate(names) if word and name.casefold() == word.casefold()]
