"""Makes the manifest of the files that a config names, unless a stored one still describes them."""

import contextlib
import gc
import json
from collections.abc import Iterator

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.manifest import Manifest
from bbdm_jax.data.pairing import layouts, pair_list, places, splits
from bbdm_jax.errors import UserError
from bbdm_jax.system import paths
from bbdm_jax.system.ledger import checksum

_DECIDING_KEYS = "task layout group holdout reverse reading axes nodata source_channels target_channels"


def manifest_for(spec: DataSettings, stored: Manifest | None) -> Manifest:
    """With the label maps of `spec.regions`, unless that is a list's column, which the list then gives."""
    manifest = _paired(spec, stored)
    if not spec.regions or "train" not in manifest.splits or is_column(spec.regions, spec.path):
        return manifest
    needed = ["train", "val"] if {"val", "test"} <= manifest.splits.keys() else ["train"]
    return manifest._replace(
        splits=layouts.with_regions(manifest.splits, paths.absolute(spec.regions), needed)
    )


def is_column(given: str, data: str) -> bool:
    """Whether `--mask` or `--regions` names a column of the list that `--data` is, rather than a place."""
    is_list = bool(data) and not paths.is_folder(paths.absolute(data))
    return is_list and not (given and ("*" in given or paths.exists(paths.absolute(given))))


def _paired(spec: DataSettings, stored: Manifest | None) -> Manifest:
    """`stored` itself, if no file has been added, removed or renamed since it was made."""
    with _no_garbage_collection():
        listing = _listing_checksum(spec)
        if stored and listing and stored.checksum == listing:
            return stored
        layout = _layout(spec)
        if layout.side_by_side and (spec.source_channels or spec.target_channels):
            raise UserError("Channels cannot be picked from pairs side by side. Save each side as a file.")
        if spec.mask and not any(one.mask for own in layout.splits.values() for one in own):
            layout = layouts.with_masks(layout, paths.absolute(spec.mask))
        return splits.manifest_of(layout, spec, stored)._replace(checksum=listing)


def named_places(spec: DataSettings) -> list[list[str]]:
    """The folder or list that holds the pairs; or else the sources' paths and the targets' paths."""
    if spec.path:
        return [[paths.absolute(spec.path)]]
    if not (spec.source and spec.target):
        raise UserError(
            "Only one of data.source and data.target is set. Pass --source and --target, or --data."
        )
    return [places.several(spec.source), places.several(spec.target)]


def _listing_checksum(spec: DataSettings) -> str:
    """A hash of the file names and the pairing settings.

    It is empty where names do not determine the cases: for a CSV list, and for files that hold several
    images.
    """
    named = [place for side in named_places(spec) for place in side] + [spec.mask] * bool(spec.mask)
    listings = [places.file_names(paths.absolute(place)) for place in named]
    settings = [getattr(spec, key) for key in _DECIDING_KEYS.split()]
    return checksum(json.dumps([named, settings, listings]).encode()) if all(listings) else ""


def _layout(spec: DataSettings) -> layouts.Layout:
    first, *targets = named_places(spec)
    if targets:
        return layouts.two_sides(first, targets[0], spec.legacy)
    if paths.is_folder(path := first[0]):
        return layouts.find_layout(path, spec)
    if not paths.exists(path):
        raise UserError(f"{path} does not exist. Pass --data a folder of pairs, or a CSV list of them.")
    return pair_list.read_pair_list(path, spec)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Pause the cycle collector, which would rescan every listed file's tuples as the list grows."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
