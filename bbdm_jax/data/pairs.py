"""A split's cases, and the 2-D pairs that training draws from them: one for each slice of each part."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.data.cases import WHOLE, Case, RecordCase, Records
from bbdm_jax.data.grids import AS_STORED
from bbdm_jax.data.manifest import Manifest
from bbdm_jax.formats import known
from bbdm_jax.formats.format import ALL, Format, Region
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import slice_id


class Pair(NamedTuple):
    """A box of a case. `z` is None unless the case is a volume, and `part` unless it is cut up."""

    case: Case
    box: Region = WHOLE
    z: int | None = None
    part: int | None = None

    @property
    def image_id(self) -> ImageId:
        return self.case.image_id if self.z is None and self.part is None else self._id(self.case.name)

    @property
    def key(self) -> str:
        """Identifies it in its split without reading it."""
        return self._id(self.case.key).name

    def _id(self, case: str) -> ImageId:
        name = case if self.part is None else f"{case}/part_{self.part:04d}"
        return ImageId(name) if self.z is None else slice_id(name, self.z)


class Pairs:
    """Random access to the pairs of one split.

    Attributes:
        fingerprint: changes when the content does, but not when the folder moves.
        volumes: whether the cases are volumes.
        part: the minimum side of the parts that very large cases are cut into, or 0.
    """

    def __init__(
        self, cases: Sequence[Case], fingerprint: Callable[[], str], volumes: bool = False, part: int = 0
    ) -> None:
        self.cases, self.fingerprint, self.volumes, self.part = cases, fingerprint, volumes, part
        self._starts: Sequence[int] = range(len(cases) + 1)
        if volumes or part:
            self._starts = [0, *itertools.accumulate(math.prod(self._counts(case)) for case in cases)]

    @classmethod
    def of_records(cls, records: Records, reverse: bool = False) -> "Pairs":
        cases = [RecordCase(records, number, reverse) for number in range(len(records))]
        return cls(cases, functools.partial(_fingerprint, records, reverse))

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, i: int) -> Pair:
        if not (self.volumes or self.part):
            return Pair(self.cases[i])
        case = self.cases[k := bisect.bisect_right(self._starts, i) - 1]
        depth, _, across = counts = self._counts(case)
        part, z = divmod(i - self._starts[k], depth)
        box = (
            ALL if count == 1 else slice(size * number // count, size * (number + 1) // count)
            for number, count, size in zip((z, *divmod(part, across)), counts, case.shape, strict=True)
        )
        is_cut = math.prod(counts) > depth
        return Pair(
            case, (next(box), next(box), next(box)), z if self.volumes else None, part if is_cut else None
        )

    def name(self, i: int) -> str:
        return self[i].image_id.name

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        """The source and the target, at their own size."""
        source, target = (pair := self[i]).case.read(pair.box)
        return source[0], target[0]

    def volume_of(self, i: int) -> range:
        """The pairs that are slices of the same part, at the same time point."""
        if (pair := self[i]).z is None:
            return range(i, i + 1)
        length = pair.case.period or pair.case.shape[0]
        return range(first := i - pair.z % length, first + length)

    def on_own_grids(self) -> "Pairs":
        """The same cases, not resampled."""
        cases = [case.on_own_grid for case in self.cases]
        return Pairs(cases, self.fingerprint, self.volumes, self.part) if self.volumes else self

    def spans(self) -> Iterator[range]:
        """The pairs of each case."""
        return itertools.starmap(range, itertools.pairwise(self._starts))

    def _counts(self, case: Case) -> tuple[int, int, int]:
        """Its slices, and its parts down and across."""
        depth, height, width = case.shape
        side = self.part or max(height, width)
        return depth, max(height // side, 1), max(width // side, 1)


def _fingerprint(records: Records, reverse: bool) -> str:
    return records.fingerprint() + "-reversed" * reverse


@dataclass(frozen=True)
class Dataset:
    """`test` is `validation` when there is only one held-out split. Records have no manifest.

    `formats` are those of the source and the target files. `orientation`, `spacing`, `resample` and `upscale`
    are the values of those keys of `data` that the files are read with.
    """

    train: Pairs
    validation: Pairs
    test: Pairs
    description: str
    test_split: str
    manifest: Manifest | None = None
    formats: tuple[Format, Format] = (known.PICTURE, known.PICTURE)
    orientation: str = AS_STORED
    spacing: str = "none"
    resample: str = "outliers"
    upscale: str = "1"

    @property
    def volumes(self) -> bool:
        return self.test.volumes

    @property
    def has_spare_split(self) -> bool:
        """Whether `validation` is a split that is never reported."""
        return self.validation is not self.test
