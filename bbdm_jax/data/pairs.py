"""What all data comes down to: pairs, in training and held-out splits."""

from dataclasses import dataclass
from typing import Protocol

from bbdm_jax.formats import known
from bbdm_jax.formats.format import Format
from bbdm_jax.formats.pixels import Pixels


class Pairs(Protocol):
    """Random access to the pairs of one split."""

    def __len__(self) -> int: ...

    def name(self, i: int) -> str:
        """Unique in the split; a relative path without an extension."""

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        """The source and the target, at their own size and in their own number type. They may be masked."""

    def fingerprint(self) -> str:
        """Changes when the content does, but not when the folder moves."""


@dataclass(frozen=True)
class Dataset:
    """`test` is `validation` when there is only one held-out split."""

    train: Pairs
    validation: Pairs
    test: Pairs
    description: str
    test_split: str
    formats: tuple[Format, Format] = (known.PICTURE, known.PICTURE)  # Of the source and target files.
    volumes: bool = False

    @property
    def has_spare_split(self) -> bool:
        """Whether `validation` is a split that is never reported."""
        return self.validation is not self.test
