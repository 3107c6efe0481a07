"""Pairs that a caller holds as arrays. They are saved as files, so a run treats them like any others."""

import hashlib
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from etils import epath

from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.pairing.pair_list import write_pair_list
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.axes import if_known
from bbdm_jax.system import files

_FEW = 4  # An axis this short is taken for channels, not for columns.
_SIDES = ("source", "target")


class Arrays(NamedTuple):
    """Each case's source and target, with these `axes`, and its group."""

    pairs: list[tuple[np.ndarray, np.ndarray]]
    axes: str
    groups: list[str]

    @classmethod
    def of(cls, pairs: Any, axes: str, groups: Sequence[Any] | None) -> "Arrays":
        if not isinstance(pairs, tuple | list) or len(pairs) != 2:
            raise UserError("pairs must be (sources, targets): two arrays, or two lists of them.")
        axes = axes.upper()
        batched = not axes or axes.startswith(("N", "S"))
        axes = axes[batched:]
        if axes and not if_known(axes):
            raise UserError(
                f"axes is {axes!r}. Give Y and X, and any of T, Z and C, in the arrays' order: ZYX."
            )
        if not all(items_of(side, axes, batched)[1] for side in pairs):
            batched = True
        sources, targets = (items_of(side, axes, batched)[0] for side in pairs)
        names = [str(k) for k in range(len(sources))] if groups is None else list(map(str, groups))
        if not len(sources) == len(targets) == len(names) > 0:
            raise UserError(
                f"There are {len(sources)} sources and {len(targets)} targets"
                + f", and {len(names)} groups" * (groups is not None)
                + ". Give as many of each, and at least one."
            )
        if not all(map(str.strip, names)):
            raise UserError("A group is empty. Give every pair its patient, slide or scene.")
        axes = axes or _picture_axes([*sources, *targets])
        each = zip(sources, targets, strict=True)
        return cls([(_saved(x, axes), _saved(y, axes)) for x, y in each], axes, names)

    def digest(self) -> str:
        hashed = hashlib.sha256(repr((self.axes, self.groups)).encode())
        for array in (array for pair in self.pairs for array in pair):
            hashed.update(repr((array.shape, array.dtype.str)).encode() + array.tobytes())
        return hashed.hexdigest()[:16]

    def save(self, path: epath.Path) -> None:
        """Writes the arrays beside `path`, and then their list there."""
        entries, ending = [], known.ARRAY.endings[0]
        for k, (pair, group) in enumerate(zip(self.pairs, self.groups, strict=True)):
            source, target = names = [f"{side}/{k:06d}{ending}" for side in _SIDES]
            for name, array in zip(names, pair, strict=True):
                np.save(content := io.BytesIO(), array)
                files.write_atomically(path.parent / name, content.getvalue())
            entries.append(Entry("", "", source, target, group))
        files.write_atomically(path, write_pair_list({"train": entries}))


def items_of(images: Any, axes: str, batched: bool) -> tuple[list[np.ndarray], bool]:
    """The images or volumes in a list or along an array's first axis; or else the array, which is single."""
    if not isinstance(images, list | tuple):
        images = np.asanyarray(images)
        if images.ndim <= (0 if batched else len(axes)):
            return [images], True
        if not batched and "C" not in axes and images.shape[-1] <= _FEW:
            raise UserError(
                f"An array of shape {images.shape} has more axes than `axes` names. Add N for a batch, or C "
                "for channels."
            )
    return list(map(np.asanyarray, images)), False


def _picture_axes(items: list[np.ndarray]) -> str:
    for item in items:
        if item.ndim != 2 and not (item.ndim == 3 and item.shape[-1] <= _FEW):
            raise UserError(
                f"One of the pairs has shape {item.shape}, which is not plainly a picture. Name its axes, "
                'as in axes="ZYX" or axes="CYX".'
            )
    return "YXC" if any(item.ndim == 3 for item in items) else "YX"


def _saved(item: np.ndarray, axes: str) -> np.ndarray:
    """With all the axes, since a side with one channel may lack that axis; and NaN where it is masked."""
    if item.ndim == len(axes) - 1 and "C" in axes:
        item = np.expand_dims(item, axes.index("C"))
    if item.ndim != len(axes) or item.dtype.kind not in "buif":
        raise UserError(
            f"One of the pairs holds {item.dtype} values of shape {item.shape}. Give numbers, with the axes "
            f"{axes}."
        )
    return (
        np.ma.filled(item.astype(np.result_type(item, np.float32)), np.nan)
        if np.ma.is_masked(item)
        else np.asarray(item)
    )
