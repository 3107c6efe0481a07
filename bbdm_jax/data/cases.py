"""`Case`: a whole image or volume, with its source and its target. A picture is a volume of one slice."""

import abc
import functools
from dataclasses import dataclass
from typing import Protocol

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.data import levels
from bbdm_jax.data.label_maps import Labels
from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.views import View
from bbdm_jax.formats.format import ALL, Region
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import Planes

WHOLE: Region = ALL, ALL, ALL


class Case(abc.ABC):
    """A source and a target of one patient or scene. The defaults suit a 2-D case that has no files."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """Unique in its split."""

    @property
    @abc.abstractmethod
    def key(self) -> str:
        """Identifies it in its split without reading it."""

    @abc.abstractmethod
    def read(self, box: Region = WHOLE) -> tuple[Planes, Planes]:
        """A box of the source and the target, in their own number types, masked where there are no data."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Slices, rows and columns."""
        return self.read()[0].shape[:3]

    @property
    def spacing(self) -> tuple[float, ...]:
        """Between slices, rows and columns, in millimetres or a map's units. It is empty if unknown."""
        return self.views[0].grid.spacing if self.views else ()

    @functools.cached_property
    def left_right(self) -> int:
        """The axis that runs from side to side in the patient. It is the columns' if that is unknown."""
        directions = self.views[0].grid.directions if self.views else ""
        return max(map(directions.find, "LR")) if directions else 2

    @property
    def on_own_grid(self) -> "Case":
        """The case as it is before it is resampled to the model's spacing."""
        return self

    @property
    def period(self) -> int:
        """The slices of one time point, if it is a time series of volumes. Else 0."""
        return self.views[0].scans[0].header.period if self.views else 0

    @property
    def entry(self) -> Entry | None:
        """Its row in the manifest."""
        return None

    @property
    def views(self) -> tuple[View, View] | None:
        """The files of its source and of its target, on the source's grid."""
        return None

    @property
    def source_view(self) -> View | None:
        """The source alone, if that is the whole of some files. It opens no target."""
        return None

    @property
    def group(self) -> str:
        """Its patient, slide or scene."""
        return self.entry.group if self.entry else self.key

    @property
    def image_id(self) -> ImageId:
        return self.entry.image_id if self.entry else ImageId(self.name)

    @property
    def labels(self) -> tuple[str, str]:
        """What a message calls its source and its target."""
        if self.entry:
            return ",".join(self.entry.sources), ",".join(self.entry.targets)
        return f"the source of {self.name}", f"the target of {self.name}"

    def regions(self, box: Region = WHOLE) -> Labels | None:
        """A box of its label map, on the grid that `read` uses."""
        return None

    def brightness(self, side: int) -> levels.Brightness:
        """The foreground intensity of the whole source (side 0) or target (side 1)."""
        return levels.of_array(self.read()[side])


class Records(Protocol):
    """Pairs of pictures that are not files: a TFDS split, or generated ones."""

    def __len__(self) -> int: ...

    def name(self, i: int) -> str: ...

    def read(self, i: int) -> tuple[Pixels, Pixels]: ...

    def fingerprint(self) -> str: ...


@dataclass(frozen=True)
class RecordCase(Case):
    records: Records
    number: int
    reverse: bool

    @property
    def name(self) -> str:
        return self.records.name(self.number)

    @property
    def key(self) -> str:
        return str(self.number)

    def read(self, box: Region = WHOLE) -> tuple[Planes, Planes]:
        source, target = (image[None][box] for image in self.records.read(self.number))
        return (target, source) if self.reverse else (source, target)
