"""Works out how a folder of pairs is laid out."""

import re
from dataclasses import dataclass

import numpy as np
from etils import epath

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.pairing import matching
from bbdm_jax.data.pairing.file_pairs import Entry
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import known
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import Scan, read_image
from bbdm_jax.system import paths

SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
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
    if spec.layout == "auto" and (found := _joined_names(root) or _side_folders(root)):
        return found
    folders = _split_folders(root)
    if spec.layout == "auto":
        sided = {split: _side_folders(folder) for split, folder in folders.items() if folder != root}
        if any(sided.values()):
            return _merge(folders, sided)
    listings = {split: known.list_scans(folder) for split, folder in folders.items()}
    if spec.layout == "auto":
        suffixed = {split: _suffixed(folders[split], names) for split, names in listings.items()}
        if any(suffixed.values()):
            return _merge(folders, suffixed)
    splits = {split: _single_files(folders[split], names) for split, names in listings.items()}
    first = next(iter(splits))
    if _is_side_by_side(folders[first], splits[first], spec):
        return Layout(splits, f"side by side, source on the {'right' if spec.reverse else 'left'}", True)
    return Layout(splits, "plain photos")


def two_folders(source: str, target: str) -> Layout:
    """The pairs of a folder of sources and a folder of targets, which may each hold split folders."""
    sources, targets = _split_folders(source), _split_folders(target)
    if sources.keys() != targets.keys():
        raise UserError(
            f"{source} holds the splits {', '.join(sources)} but {target} holds {', '.join(targets)}. "
            "Give both the same split folders."
        )
    splits = {split: _match_folders(sources[split], targets[split]) for split in sources}
    return Layout(splits, f"folders {epath.Path(source).name} and {epath.Path(target).name}")


def _match_folders(source: str, target: str) -> list[Entry]:
    return matching.match(source, known.list_scans(source), target, known.list_scans(target))


def _warn_unused(root: str, used: list[str]) -> None:
    if unused := [name for name in paths.subfolders(root) if name not in used]:
        log.warning("Not using these folders of %s: %s", root, ", ".join(unused[:10]))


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


def _side_folders(root: str) -> Layout | None:
    """A/ and B/, source/ and target/, and the like."""
    names = {name.lower(): name for name in paths.subfolders(root)}
    for source, target in SIDES:
        if source in names and target in names:
            _warn_unused(root, [names[source], names[target]])
            return two_folders(f"{root}/{names[source]}", f"{root}/{names[target]}")
    return None


def _joined_names(root: str) -> Layout | None:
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
            splits = {split: _match_folders(f"{root}/{a}", f"{root}/{b}") for split, (a, b) in whole.items()}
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
            entries = matching.match(folder, sources, folder, targets)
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
    located = (f"{folder}/{name}" for name in names)
    stems = matching.unique_stems(folder, names)
    return [Entry(stem, stem, path, path) for stem, path in zip(stems, located, strict=True)]


def _is_side_by_side(folder: str, entries: list[Entry], spec: DataSettings) -> bool:
    derived = spec.task != "pairs"
    if spec.layout == "photos" and not derived:
        raise UserError("data.layout=photos gives no sources. Set data.task to colorization or inpainting.")
    if spec.layout != "auto":
        return spec.layout == "side_by_side"
    cure = (
        "Put the pairs in folders named source and target, or name two folders with data.source and "
        "data.target. For side-by-side files set data.layout=side_by_side; for plain photos set data.task."
    )
    if not derived:
        _refuse_parallel_folders(folder, entries)
    if Scan(entries[0].source, known.by_content(entries[0].source)).is_stack:
        if derived:
            return False
        raise UserError(f"The volumes in {folder} are not in pairs. {cure}")
    sample = [_measure(read_image(entry.source)) for entry in entries[:: -(-len(entries) // 8)]]
    heights, widths, seams = np.array(sample).T
    even = np.mean(widths % 2 == 0) > 0.75
    if even and (np.mean(widths == 2 * heights) > 0.75 or seams.mean() > 0.5):
        return True
    if derived:
        return False
    if not even or (widths <= heights).any():
        raise UserError(f"The images in {folder} do not look like pairs side by side. {cure}")
    log.warning(
        "Taking the images in %s as pairs side by side, though no seam shows. If not: %s", folder, cure
    )
    return True


def _refuse_parallel_folders(folder: str, entries: list[Entry]) -> None:
    """ct/1.png and mri/1.png are surely a pair, but only the user knows which way round."""
    groups: dict[str, set[str]] = {}
    for entry in entries:
        top, _, rest = entry.name.partition("/")
        groups.setdefault(top if rest else "", set()).add(rest)
    if len(groups) == 2 and "" not in groups:
        (first, left), (second, right) = groups.items()
        if len(left & right) > len(left | right) / 2:
            raise UserError(
                f"{folder} holds {first} and {second}; which is the source? Instead of --data, pass "
                f"--config.data.source={folder}/{first} --config.data.target={folder}/{second}, or the "
                "reverse. If each file is a pair side by side, set data.layout=side_by_side."
            )


def _measure(pixels: Pixels) -> tuple[int, int, bool]:
    """Height, width, and whether the image changes far more across its middle than between other columns."""
    height, width = pixels.shape[:2]
    if width < 4:
        return height, width, False
    jumps = np.abs(np.diff(pixels[:: max(1, height // 64)].astype(np.float32), axis=1)).mean((0, 2))
    middle = width // 2 - 1
    return height, width, bool(jumps[middle] > 2 * np.quantile(np.delete(jumps, middle), 0.9))
