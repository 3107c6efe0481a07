"""From the axes of a caller's arrays to the model's slices x rows x columns x channels, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbdm_jax.config.rules import anatomical_axes, is_orientation
from bbdm_jax.data.arrays import items_of
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.run.workdir import Run


class Order(NamedTuple):
    """The axes of one image or volume.

    Attributes:
        given: the caller's letters.
        space: among those, the model's slices if there are any, its rows and its columns.
        flipped: those that run backwards.
        batched: whether the caller's arrays have a first axis that counts the items.
    """

    given: str
    space: str
    flipped: str
    batched: bool

    @classmethod
    def of(cls, axes: str, run: Run) -> "Order":
        given, orientation = axes.upper(), run.settings.data.orientation
        is_anatomical = bool(set(given) & set("RL"))
        batched = given.startswith("N" if is_anatomical else ("N", "S", "T") if "Z" in given else ("N", "S"))
        given = given[batched:].replace("T", "Z")
        spatial = given.replace("C", "", 1)
        if is_anatomical and orientation in ("auto", "stored"):
            raise UserError(
                f"axes is {axes!r}, but this model has no orientation in a patient. Use Z, Y and X."
            )
        if is_anatomical and is_orientation(spatial):
            space, flipped = _turned(spatial, spatial, orientation)
        else:
            space, flipped = letters_of(run)
        if sorted(spatial) not in (sorted(space), sorted(space[1:])):
            raise UserError(
                f"axes is {axes!r}. Name each axis of one image or volume once, in the array's order: "
                f"{space[1]} and {space[2]}, {space[0]} for slices and C for channels, after N for a batch. "
                "Or give a volume's orientation in the patient, such as RAS."
            )
        return cls(given, space[-len(spatial) :], flipped, batched)

    @property
    def is_volume(self) -> bool:
        return len(self.space) == 3

    def split(self, images: Any) -> tuple[list[np.ndarray], bool]:
        """Each image or volume in the model's order, and whether the caller gave a single one."""
        items, single = items_of(images, self.given, self.batched)
        for item in items:
            if item.ndim != len(self.given):
                raise UserError(
                    f"An array of shape {item.shape} does not have the axes {self.given}. Name each."
                )
        named = self.given if "C" in self.given else self.given + "C"
        order = [named.index(letter) for letter in self.space + "C"]
        whole = (item if "C" in self.given else item[..., None] for item in items)
        return [np.flip(item.transpose(order), self._flips) for item in whole], single

    def joined(self, items: Sequence[np.ndarray], single: bool) -> np.ndarray:
        """Undoes `split`. Axes before the spatial ones stay first. Channels that have no letter go last."""
        named, found = self.given if "C" in self.given else self.given + "C", []
        for item in items:
            lead = item.ndim - len(named)
            item = np.flip(item, tuple(lead + k for k in self._flips))
            item = item.transpose(
                *range(lead), *(lead + (self.space + "C").index(letter) for letter in named)
            )
            found.append(item if "C" in self.given or item.shape[-1] > 1 else item[..., 0])
        stack = np.ma.stack if any(map(np.ma.isMaskedArray, found)) else np.stack
        return found[0] if single else stack(found)

    @property
    def _flips(self) -> tuple[int, ...]:
        return tuple(k for k, letter in enumerate(self.space) if letter in self.flipped)


def letters_of(run: Run) -> tuple[str, str]:
    """What the training files call the model's slices, rows and columns; and which of those run backwards."""
    letters, stored_as = known.FORMATS[run.source.format].letters, run.source.stored_as
    return _turned(letters, stored_as, run.settings.data.orientation) if stored_as else (letters, "")


def _turned(letters: str, code: str, orientation: str) -> tuple[str, str]:
    """`letters` name axes that run as `code` says. Gives them in the other order, and those to flip."""
    order = [anatomical_axes(code).index(one) for one in anatomical_axes(orientation)]
    return "".join(letters[k] for k in order), "".join(
        letters[k] for k in order if code[k] not in orientation
    )
