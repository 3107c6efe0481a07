"""Works out how a folder of pairs is laid out."""

import posixpath
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from bbdm_jax.compat.readings import CURRENT, Legacy
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.file_cases import reading_of
from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.pairing import halves, kinds, matching, places
from bbdm_jax.data.pairing.places import SPLITS, Found
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import known, zarr
from bbdm_jax.formats.listing import list_scans
from bbdm_jax.formats.scan import Scan, read_image
from bbdm_jax.system import paths

SIDES = (
    ("a", "b"),
    ("source", "target"),
    ("sources", "targets"),
    ("input", "target"),
    ("inputs", "targets"),
    ("input", "output"),
    ("inputs", "outputs"),
)
_SUFFIX = re.compile(r"[_\-. ]([a-z]+)$", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Entries by split ("train", "val", "test"). Data that is not split is all under "train"."""

    splits: dict[str, list[Entry]]
    description: str
    side_by_side: bool = False


def find_layout(root: str, spec: DataSettings) -> Layout:
    """The pairs in or under the folder `root`."""
    legacy = spec.legacy
    may_hold_sides = spec.layout == "auto" and zarr.collection_at(root) != "plate"  # Its A and B are rows.
    if may_hold_sides and (found := _joined_names(root, legacy) or _side_folders(root, legacy)):
        return found
    folders = _split_folders(root)
    if spec.layout == "auto":
        sided = {split: _side_folders(folder, legacy) for split, folder in folders.items() if folder != root}
        if any(sided.values()):
            return _merge(folders, sided)
    listings = {split: list_scans(folder, legacy=legacy) for split, folder in folders.items()}
    if spec.layout == "auto":
        suffixed = {split: _suffixed(folders[split], names) for split, names in listings.items()}
        if any(suffixed.values()):
            return _merge(folders, suffixed)
    if spec.source_channels and spec.target_channels and spec.task == "pairs" and spec.layout == "auto":
        splits = {split: _single_files(folders[split], names) for split, names in listings.items()}
        return Layout(splits, "both sides in each file's channels")
    parallel = []
    if spec.layout == "auto" and spec.task == "pairs" and not legacy.simple_pairing:
        files = [
            f"{folders[split]}/{name}"[len(root) + 1 :] for split in listings for name in listings[split]
        ]
        if sides := kinds.sides(parallel := kinds.find(root, files, legacy)):
            return two_sides([sides[0].place], [sides[1].place], legacy)
    splits = {split: _single_files(folders[split], names) for split, names in listings.items()}
    if _is_side_by_side(root, next(iter(splits.values())), spec, parallel):
        return Layout(splits, f"side by side, source on the {'right' if spec.reverse else 'left'}", True)
    return Layout(splits, "plain photos")


def two_sides(sources: Sequence[str], targets: Sequence[str], legacy: Legacy) -> Layout:
    """Pair the files of separate source and target paths, each of which may hold split folders."""
    first, partners = by_split(sources[0], "--source", legacy), by_split(targets[0], "--target", legacy)
    if first.keys() != partners.keys():
        raise _other_splits(sources[0], first, targets[0], partners)
    if all(map(places.is_one_scan, (*sources, *targets))) and len(only := first.get("train", [])) == 1:
        name = only[0].name  # Files named directly are a pair, whatever their names.
        entry = Entry(name, name, only[0].path, targets[0])
        splits = {"train": [entry._replace(more=tuple(sources[1:]), more_targets=tuple(targets[1:]))]}
    else:
        splits = {split: matching.match(own, partners[split]) for split, own in first.items()}
        for flag, more in (("--source", sources[1:]), ("--target", targets[1:])):
            for further in (_beside(splits, place, flag, legacy) for place in more):
                for split, own in splits.items():
                    splits[split] = matching.widened(own, first[split], further[split], flag == "--target")
                matching.warn_of_spares(chain(*splits.values()), chain(*further.values()))
    names = [posixpath.basename(place) for place in (*sources, *targets)]
    what = "files" if places.is_pattern(targets[0]) else "folders"
    return Layout(splits, f"{what} {', '.join(names[:-1])} and {names[-1]}")


def by_split(place: str, flag: str, legacy: Legacy) -> dict[str, list[Found]]:
    """A path's scans by split: from its split folders, or from split names that a `*` matches."""
    if not places.is_pattern(place):
        folders = _split_folders(place) if paths.is_folder(place) else {"train": place}
        return {split: places.find(folder, flag, legacy) for split, folder in folders.items()}
    splits: dict[str, list[Found]] = {}
    for one in (found := places.find(place, flag)):
        word = next((word for word in one.key.split("/")[:-1] if places.split_of(word)), "")
        name, key = (_without(text, word) for text in (one.name, one.key))
        if word and name.partition("/")[0] == posixpath.basename(place):  # As `low` in */low.
            name = name.partition("/")[2]
        splits.setdefault(places.split_of(word) or "train", []).append(Found(name, key, one.path))
    if any(len({one.name for one in own}) < len(own) for own in splits.values()):  # As in train1 and train2.
        whole = {one.path: one for one in found}
        return {split: [whole[one.path] for one in own] for split, own in splits.items()}
    return splits


def _without(path: str, word: str) -> str:
    """The path without the first folder whose name contains the word."""
    return re.sub(rf"(^|/)[^/]*{re.escape(word)}[^/]*/", r"\1", path, count=1) if word else path


def with_masks(layout: Layout, place: str) -> Layout:
    found = _beside(layout.splits, place, "--mask", CURRENT)
    splits = {split: matching.masked(own, found[split], place) for split, own in layout.splits.items()}
    return Layout(splits, layout.description, layout.side_by_side)


def with_regions(splits: dict[str, list[Entry]], place: str, needed: Sequence[str]) -> dict[str, list[Entry]]:
    """The entries with the label maps at `place`. Only those of the `needed` splits must have one."""
    found = _beside({split: splits[split] for split in needed}, place, "--regions", CURRENT)
    trained = {one.name for one in splits["train"]}
    labelled = {}
    for split, own in splits.items():
        names = [one.name for one in own]
        maps = found.get(split, found["train"] if trained.isdisjoint(names) else [])
        files = matching.masks_of(names, [one.key for one in own], maps, place) if maps else {}
        if split in needed and (lacking := [one.source for one in own if one.name not in files]):
            raise UserError(
                f"{len(lacking):,} file(s) have no label map in {place}. Give each a map with the same name, "
                f"all 0 if it has no such structure:{listed(lacking)}"
            )
        labelled[split] = [one._replace(regions=files.get(one.name, "")) for one in own]
    return labelled


def _beside(splits: dict[str, list[Entry]], place: str, flag: str, legacy: Legacy) -> dict[str, list[Found]]:
    """Find masks or additional channels. They need split folders only if a name occurs in several splits."""
    found = by_split(place, flag, legacy)
    if found.keys() >= splits.keys():
        return found
    names, flat = [one.name for one in chain(*splits.values())], found.get("train", [])
    if len(found) == 1 and flat and (len(set(names)) == len(names) or flat[0].path == place):
        return dict.fromkeys(splits, flat)
    raise _other_splits("The data", splits, place, found)


def _other_splits(place: str, splits: Iterable[str], other: str, others: Iterable[str]) -> UserError:
    return UserError(
        f"{place} holds the splits {', '.join(splits)} but {other} holds {', '.join(others)}. "
        "Give both the same split folders."
    )


def _warn_unused(root: str, used: list[str]) -> None:
    if unused := [name for name in paths.subfolders(root) if name not in used]:
        masks = " To use masks, pass --mask." if kinds.MASK_WORDS & {name.lower() for name in unused} else ""
        log.warning("Not using these folders of %s: %s.%s", root, ", ".join(unused[:10]), masks)


def _split_folders(root: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in paths.subfolders(root):
        split = SPLITS.get(name.lower())
        if split and found.setdefault(split, name) != name:
            raise UserError(f"{root} has both {found[split]} and {name}. Merge them, or rename one.")
    if not found:
        return {"train": root}
    _warn_unused(root, list(found.values()))
    if loose := [name for name in paths.names_in(root) if known.by_name(name)]:
        log.warning("Not using the images beside the split folders of %s:%s", root, listed(loose, 3))
    return {split: f"{root}/{found[split]}" for split in ("train", "val", "test") if split in found}


def _side_folders(root: str, legacy: Legacy) -> Layout | None:
    """A/ and B/, source/ and target/, and the like."""
    names = {name.lower(): name for name in paths.subfolders(root)}
    for source, target in SIDES:
        if source in names and target in names:
            _warn_unused(root, [names[source], names[target]])
            return two_sides([f"{root}/{names[source]}"], [f"{root}/{names[target]}"], legacy)
    return None


def _joined_names(root: str, legacy: Legacy) -> Layout | None:
    """trainA/ and trainB/, test_A/ and test_B/, and the like."""
    for sides in SIDES:
        pattern = re.compile(rf"({'|'.join(SPLITS)})[_\- ]?({'|'.join(sides)})", re.IGNORECASE)
        found: dict[str, dict[str, str]] = {}
        for name in paths.subfolders(root):
            if match := pattern.fullmatch(name):
                found.setdefault(SPLITS[match[1].lower()], {})[match[2].lower()] = name
        whole = {split: [pair[side] for side in sides] for split, pair in found.items() if len(pair) == 2}
        if whole:
            _warn_unused(root, [name for pair in whole.values() for name in pair])
            splits = {
                split: matching.match(*(places.find(f"{root}/{name}", "--data", legacy) for name in pair))
                for split, pair in whole.items()
            }
            return Layout(splits, "folders " + " and ".join(whole.get("train") or next(iter(whole.values()))))
    return None


def _suffixed(folder: str, names: list[str]) -> Layout | None:
    """x_A.png and x_B.png in one folder."""
    tags = [match[1].lower() if (match := _SUFFIX.search(known.stem(name))) else "" for name in names]
    for source, target in SIDES:
        sources = [name for name, tag in zip(names, tags, strict=True) if tag == source]
        targets = [name for name, tag in zip(names, tags, strict=True) if tag == target]
        if sources and targets and len(sources) + len(targets) > len(names) / 2:
            # Files with neither suffix go in too, to be listed as having no partner.
            sources += [name for name, tag in zip(names, tags, strict=True) if tag not in (source, target)]
            entries = matching.match(places.in_folder(folder, sources), places.in_folder(folder, targets))
            return Layout({"train": entries}, f"files ending in {source} and {target}")
    return None


def _merge(folders: dict[str, str], parts: dict[str, Layout | None]) -> Layout:
    description = next(part.description for part in parts.values() if part)
    splits = {}
    for split, part in parts.items():
        if part is None:
            raise UserError(
                f"{folders[split]} is not laid out like the other splits ({description}). "
                "Give it both sources and targets, or move it away; sources alone go to `sample --input`."
            )
        splits[split] = [entry for entries in part.splits.values() for entry in entries]
    return Layout(splits, description)


def _single_files(folder: str, names: list[str]) -> list[Entry]:
    return [Entry(name, name, path, path) for name, _, path in places.in_folder(folder, names)]


def _is_side_by_side(root: str, entries: list[Entry], spec: DataSettings, parallel: list[kinds.Kind]) -> bool:
    """Whether each file is a side-by-side pair. `parallel` are the kinds of image found in the folder."""
    derived, reading = spec.task != "pairs", reading_of(spec)
    if spec.layout == "photos" and not derived:
        raise UserError("data.layout=photos gives no sources. Set data.task to colorization or inpainting.")
    if spec.layout != "auto":
        return spec.layout == "side_by_side"
    cure = (
        "Name the two sides with --source and --target, or with data.source_channels and "
        "data.target_channels; or for plain photos set data.task. If each file is a "
        f"pair side by side, say so:\n  bbdm train --data={shlex.quote(root)} "
        "--config.data.layout=side_by_side"
    )
    first = Scan(entries[0].source, reading, (known.by_content(entries[0].source) or known.PICTURE).stacks)
    is_picture = not first.is_stack and not (first.geometry and first.geometry.space)
    if (len(parallel) == 2 and not kinds.are_numbered(parallel)) or (parallel and not is_picture):
        raise kinds.ambiguity_error(root, parallel)
    if not is_picture:
        if derived:
            return False
        raise UserError(
            f"The scans in {root} are not in pairs. Name the two sides with --source and --target; or if "
            "each file holds both, with data.source_channels and data.target_channels."
        )
    seen = halves.evidence([read_image(entry.source, reading) for entry in entries[:: -(-len(entries) // 8)]])
    folders = {folder for entry in entries for folder in entry.name.split("/")[:-1]}
    may_be_cut = spec.legacy.simple_pairing or (seen.whole <= 0.5 and not kinds.name_both_sides(folders))
    is_double = seen.double > 0.75 and not parallel and may_be_cut
    if seen.even > 0.75 and (is_double or seen.seam > 0.5):
        return True
    if parallel:
        raise kinds.ambiguity_error(root, parallel)
    if derived:
        return False
    if spec.legacy.simple_pairing and seen.even > 0.75 and seen.wide == 1:
        log.warning(f"Taking the images in {root} as pairs side by side, though no seam shows.")
        return True
    raise UserError(f"The images in {root} do not look like pairs side by side. {cure}")
