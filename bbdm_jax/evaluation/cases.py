"""The cases that are scored: whole images or volumes, with ground truth in the files' own units."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from bbdm_jax.data import levels, resizing, upscaling
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples, filled
from bbdm_jax.data.grids import Grid
from bbdm_jax.data.label_maps import Labels, labels_of, name_of
from bbdm_jax.data.views import View, inside
from bbdm_jax.errors import UserError
from bbdm_jax.formats.pixels import missing_in
from bbdm_jax.formats.scan import Scan

Stack = Real[np.ndarray, "z h w c"]
Size = tuple[int, int]
Remarks = dict[str, str]
"""Warnings about a case. The key is a sentence that many cases can share; the value is the details."""

OUTPUTS = "Outputs"
RESIZED = (
    "The truth was resized to fit the outputs, so lost detail goes unscored. Only outputs at the truth's "
    "size are scored on all of it."
)
_RESCALED = "were rescaled to the number type that is scored, assuming their white level."
_ALL_INSIDE = "A mask leaves nothing out. Its outside must be 0: black, and not white or transparent."
_MISPLACED = "lie elsewhere in space than their targets, by their headers. They were compared voxel by voxel."
_RESAMPLED = "lie on another grid than their targets, by their headers, and were resampled onto it."
_NO_DATA = "Pixels with no data, or outside the pairs' own masks, are left out."
_NORMALISED = "Targets are in arbitrary units, so each one's intensity was normalised to the training set's."


class Reference(NamedTuple):
    """Where to find one case's ground truth.

    Attributes:
        span: the indices of its slices in the dataset.
        views: its source and target, if they are whole files.
        mask: the path of its mask, or empty.
        model_span: the same as `span` in `References.resampled`.
        regions: the path of its label map, or empty.
        fold: the one model that translates it, if it is a training case that is scored out of fold.
    """

    name: str
    span: range
    group: str
    views: tuple[View, View] | None = None
    target_file: str = ""
    mask: str = ""
    model_span: range = range(0)
    regions: str = ""
    fold: int | None = None

    @property
    def is_volume(self) -> bool:
        return bool(self.views and self.views[1].scans[0].is_stack)


class EvaluationCase(NamedTuple):
    """A case's ground truth and outputs, neither scaled nor clipped.

    Attributes:
        mask: the pixels that are scored. Without a mask file, all that have data.
        bounds: the lower and upper ends of the model's own 90% prediction interval, if it has one.
        estimate: the point estimate that comes with those.
        missing: the pixels with no data, if any. They lie outside `mask` and hold fill values.
        labels: its label map, if it has one.
    """

    reference: Reference
    truth: Stack
    mask: Bool[np.ndarray, "z h w"]
    remarks: Remarks
    outputs: Real[np.ndarray, "samples z h w c"]
    bounds: Real[np.ndarray, "2 z h w c"] | None = None
    missing: Bool[np.ndarray, "z h w"] | None = None
    estimate: Stack | None = None
    labels: Labels | None = None

    def within(self, label: int) -> "EvaluationCase":
        """The case with only that region in its mask."""
        if not (mask := self.mask & (self.labels == label)).any():
            raise UserError(
                f"The outputs for {self.reference.name} hold no data in region {name_of(label)}. Repair them."
            )
        return self._replace(mask=mask)

    def without(self, missing: Bool[np.ndarray, "z h w"] | None, remark: str) -> "EvaluationCase":
        """The case with `missing` removed from its mask, and a remark that says how much that was."""
        if missing is None or not (lost := missing & self.mask).any():
            return self
        if not (mask := self.mask & ~missing).any():
            raise UserError(
                f"{self.reference.name} holds no data where it would be scored. Remove it, or its mask."
            )
        self.remarks[remark] = f"{lost.sum() / self.mask.sum():.1%}"
        return self._replace(mask=mask, missing=missing if self.missing is None else missing | self.missing)

    @property
    def scored_slices(self) -> list[int]:
        return np.flatnonzero(self.mask.any((1, 2))).tolist()


@dataclasses.dataclass(frozen=True)
class References:
    """The set of cases that outputs are compared with.

    Attributes:
        examples: the pairs on their own grids, where they are scored.
        resampled: the same at a model's spacing, if it has one.
        scale: the targets' domain, with the metrics' data range as its `low` and `high`.
        validates: whether training also validates on these cases.
        grouped_by: how cases were grouped, in words; empty if each case is its own group.
        masks: where the masks came from, if there are any.
        notes: warnings about the whole set.
    """

    examples: Examples
    cases: Sequence[Reference]
    scale: Domain
    split: str
    description: str
    has_sources: bool = True
    validates: bool = False
    grouped_by: str = ""
    masks: str = ""
    notes: tuple[str, ...] = ()
    resampled: Examples | None = None

    def __len__(self) -> int:
        return len(self.cases)

    @property
    def span(self) -> Float[np.ndarray, " c"]:
        """The width of each channel's data range."""
        return np.subtract(self.scale.high, self.scale.low)

    def keeping(self, cases: Sequence[Reference], note: str = "") -> "References":
        return dataclasses.replace(self, cases=cases, notes=(*self.notes, note) if note else self.notes)

    def limited(self, limit: int | None) -> "References":
        """At most `limit` cases, evenly spaced."""
        count = min(limit or len(self), len(self))
        return self.keeping([self.cases[i * len(self) // count] for i in range(count)])

    def unit(self, values: np.ndarray) -> np.ndarray:
        """Map the data range to [-1, 1] and clip, for feature networks and for display."""
        return (2 * (values - np.array(self.scale.low)) / self.span - 1).clip(-1, 1).astype(np.float32)

    def load(self, reference: Reference, size: Size | None) -> EvaluationCase:
        """Read a case's truth and mask, at `size` or else at its own size. It has no outputs yet."""
        domain = self.examples.target
        remarks: Remarks = {}
        label, gaps = reference.target_file or f"the target of {reference.name}", []
        if reference.views:
            source, target = reference.views
            planes = target.read()
            if source is not target and source.may_have_gaps:
                gaps.append(missing_in(source.read()))
        else:
            planes = self.examples.pairs.read(reference.span[0])[1][None]
        gaps.append(missing_in(planes))
        truth = in_units(np.asarray(planes), domain, label, "Targets", remarks)
        if domain.levels:
            truth = domain.intensity_normalised(truth, levels.of_array(planes).level)
            remarks[_NORMALISED] = label
        mask = np.broadcast_to(True, truth.shape[:3])

        def on_truth(path: str, role: str) -> tuple[Stack, Scan]:
            planes = placed(scan := Scan(path), reference, f"{role.capitalize()}s", remarks, True)
            if planes.shape[:3] not in (truth.shape[:3], (len(truth), *(size or ()))):
                raise UserError(
                    f"The {role} {path} is {_shape(planes)}, but {label} is {_shape(truth)}. "
                    f"Resample the {role} onto the target's grid."
                )
            return planes, scan

        labels = labels_of(*on_truth(reference.regions, "label map")) if reference.regions else None
        if reference.mask:
            mask = inside(*on_truth(reference.mask, "mask"))
            if mask.all():
                remarks[_ALL_INSIDE] = reference.mask
        if size and size != truth.shape[1:3]:
            remarks[RESIZED] = f"{_shape(truth[:1])} to {size[0]}x{size[1]}"
            truth = resized(truth, size, domain.labels)
        if mask.shape != truth.shape[:3]:
            mask = resized(mask[..., None].astype(np.uint8), truth.shape[1:3], True)[..., 0] > 0
        if not mask.any():
            raise UserError(f"Nothing of the mask {reference.mask} is left at {_shape(truth)}. Widen it.")
        if labels is not None:
            labels = resized(labels[..., None], truth.shape[1:3], True)[..., 0].astype(np.int32)
        case = EvaluationCase(reference, truth, mask, remarks, np.empty((0, *truth.shape)), labels=labels)
        # A pixel that resizing mixed with a gap is left out too.
        found = [
            resized(one[..., None].astype(np.float32), truth.shape[1:3], False)[..., 0] > 0
            for one in gaps
            if one is not None
        ]
        return case.without(np.any(found, 0) if found else None, _NO_DATA)

    def at_size(self, reference: Reference, side: int, size: Size) -> Float[np.ndarray, "z h w c"]:
        """The source (side 0) or target (side 1) on its own slices, normalised and resized."""
        spec = dataclasses.replace(self.examples.spec, fit="resize", size=f"{size[0]}x{size[1]}")
        examples = dataclasses.replace(self.examples, spec=spec)
        return filled(np.stack([examples.load_whole(i)[side] for i in reference.span]))

    def model_input(self, reference: Reference, side: int) -> Float[np.ndarray, "z h w c"]:
        """A side as the model takes it. A source has its neighbouring slices as channels."""
        examples = self.resampled or self.examples
        return filled(np.stack([examples.load_whole(i, not side)[side] for i in reference.model_span]))

    def model_gaps(self, reference: Reference) -> Bool[np.ndarray, "z h w"] | None:
        """Where the source holds no data, at the model's spacing."""
        case = (self.resampled or self.examples)[reference.model_span[0]].case
        return missing_in(case.views[0].read()) if case.views else None


def in_units(planes: Stack, domain: Domain, label: str, role: str, remarks: Remarks) -> Stack:
    """Convert to the domain's channels and units. A volume is converted whole, as a slice may be blank."""
    depth, height, width, channels = planes.shape
    on_its_scale = domain.is_picture and planes.dtype != np.uint16 and 1.05 < planes.max() < 2 * 255
    if channels == domain.channels and (planes.dtype == domain.dtype or on_its_scale):
        return planes
    conformed = domain.conform(planes.reshape(-1, width, channels), label).reshape(depth, height, width, -1)
    if planes.dtype != domain.dtype and channels <= domain.channels and conformed.max() != planes.max():
        remarks[f"{role} {_RESCALED}"] = f"{planes.dtype} {planes.max():g} became {conformed.max():g}"
    return conformed


def resized(stack: Stack, size: tuple[int, ...], nearest: bool) -> Stack:
    """Resize each slice and keep the number type, as a saved file of that size would."""
    values = np.stack([resizing.resize(plane, (size[0], size[1]), nearest=nearest) for plane in stack])
    if stack.dtype.kind == "f":
        return values
    return np.rint(values).astype(stack.dtype if stack.dtype.itemsize < 4 else values.dtype)


def placed(scan: Scan, reference: Reference, role: str, remarks: Remarks, labels: bool = False) -> Stack:
    """Resample a mask or an output onto the truth's grid.

    Other tools often drop headers. So a file of the right shape whose header puts it elsewhere is compared
    voxel by voxel, with a remark.
    """
    if not reference.views:
        return scan.read()
    grid = reference.views[1].grid
    scan = scan if role == OUTPUTS else upscaling.beside(grid.scan, scan, labels)
    fits = scan.header.shape[:3] == grid.scan.header.shape[:3]
    try:
        notes = (view := View([scan], grid, labels=labels)).notes()
    except UserError:
        if not fits:
            raise
        notes = {"partial": ""}
    if fits and "partial" in notes:
        remarks[f"{role} {_MISPLACED}"] = scan.path
        return grid.reoriented(scan.read())
    if "partial" in notes and role == OUTPUTS:  # A mask may cover only a part.
        raise Grid(scan).misfit(grid.scan)
    if "resampled" in notes:
        remarks[f"{role} {_RESAMPLED}"] = scan.path
    return view.read()


def _shape(stack: np.ndarray) -> str:
    depth, height, width = stack.shape[:3]
    return f"{height}x{width}" + (f" in {depth} slices" if depth > 1 else "")
