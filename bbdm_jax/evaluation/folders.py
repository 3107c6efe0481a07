"""Any tool's folder of outputs, matched to its targets by name."""

import dataclasses
import posixpath
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from etils import epath

from bbdm_jax.data.pairing.matching import files_by_name
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.evaluation.subjects import Case, References, Subject
from bbdm_jax.formats import known
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import Scan
from bbdm_jax.system import paths
from bbdm_jax.system.ledger import Ledger
from bbdm_jax.system.threads import read_ahead

_SAMPLE = re.compile(r"(.+)/output_(\d+)", re.DOTALL)
_EXTRAS = ("mean", "spread", "trajectory")  # What `bbdm sample` can write beside the samples.
_ORIGINAL_TARGETS, _ORIGINAL_SOURCES = "ground_truth", "condition"


class Frame(NamedTuple):
    """One slice of a scan."""

    scan: Scan
    position: int

    def read(self) -> Pixels:
        return self.scan.plane(self.position)


class OutputFolder(NamedTuple):
    """`targets`, `sources` and `steps` are known only in the original's layout."""

    path: str
    targets: str = ""
    sources: str = ""
    steps: int | None = None


def find_folders(path: str) -> list[OutputFolder]:
    """`path` itself, or each folder of outputs if it is the original's `sample_to_eval`.

    The original writes ground_truth/ and condition/ beside one folder for each number of steps.
    """
    path = paths.absolute(path)
    if not epath.Path(path).is_dir():
        raise UserError(f"{path} is not a folder. Pass --outputs a folder of translated images.")
    inside = paths.subfolders(path)
    if _ORIGINAL_TARGETS in inside and (steps := [name for name in inside if name.isdecimal()]):
        return [find_folders(f"{path}/{name}")[0] for name in sorted(steps, key=int)]
    parent, name = posixpath.split(path)
    targets, sources = f"{parent}/{_ORIGINAL_TARGETS}", f"{parent}/{_ORIGINAL_SOURCES}"
    if name.isdecimal() and paths.exists(targets):
        return [OutputFolder(path, targets, sources if paths.exists(sources) else "", int(name))]
    return [OutputFolder(path)]


def list_outputs(folder: str) -> dict[str, list[Frame]]:
    """Each input's samples, from NAME.png or NAME/output_K.png. A volume counts slice by slice."""
    if len({record.settings for record in Ledger(folder).standing()}) > 1:
        log.warning(
            "%s mixes outputs of different weights or settings, and its scores will too. "
            "Run `bbdm sample` to its end, with one set of flags, for all its inputs.",
            folder,
        )
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    single = {}
    for name, file in files_by_name(folder, "--outputs").items():
        if match := _SAMPLE.fullmatch(name):
            numbered[match[1]][int(match[2])] = file
        else:
            single[name] = [file]
    if both := sorted(single.keys() & numbered.keys()):
        log.warning("These have one output and a folder of them; the folder counts:%s", listed(both, 3))
    found = single | {name: [files[k] for k in sorted(files)] for name, files in numbered.items()}

    outputs = {}
    for name, files in found.items():
        parent, _, leaf = name.rpartition("/")
        if parent in found and known.stem(leaf) in _EXTRAS:
            continue
        first = Scan(files[0])
        for index in range(first.depth):
            outputs[first.slice_name(name, index)] = [
                Frame(Scan(file, first.format), index) for file in files
            ]
    return outputs


def match(folder: str, outputs: dict[str, list[Frame]], references: References, partial: bool) -> References:
    """The references that have outputs. Unless `partial`, every file must have its partner."""
    names = [references.name(i) for i in range(len(references))]
    shared = [references.indices[i] for i, name in enumerate(names) if name in outputs]
    if not shared:
        raise UserError(
            f"No output in {folder} is named like a target in {references.description}: the first are "
            f"{next(iter(outputs))} and {names[0]}. Name outputs NAME.png or NAME/output_0.png after their "
            "targets. For a whole dataset with its splits, pass --data instead of --targets."
        )
    unmatched = {
        f"target(s) have no output in {folder}": [name for name in names if name not in outputs],
        f"output(s) in {folder} have no target": sorted(outputs.keys() - set(names)),
    }
    for problem, lonely in unmatched.items():
        if lonely and not partial:
            raise UserError(
                f"{len(lonely):,} {problem}. Add the missing files, or pass --partial to score the "
                f"{len(shared):,} that match.{listed(lonely)}"
            )
        if lonely:
            log.warning("%d %s, and are left out.", len(lonely), problem)
    return dataclasses.replace(references, indices=shared)


def saved(
    folder: OutputFolder,
    outputs: dict[str, list[Frame]],
    references: References,
    label: str,
    samples: int | None,
) -> Subject:
    """The first `samples` outputs of each input, by default all. Targets are resized to their size."""
    counts = {len(outputs[references.name(i)]): references.name(i) for i in range(len(references))}
    fewest, most = min(counts), max(counts)
    if fewest < (samples or most):
        wanted = f"--samples is {samples}" if samples else f"{counts[most]} has {most}"
        raise UserError(
            f"In {folder.path}, {counts[fewest]} has {fewest} sample(s) but {wanted}. "
            f"Finish sampling, or pass --samples={fewest}."
        )

    def read(position: int) -> Case:
        frames = outputs[references.name(position)][:samples]
        drawn = [references.examples.target.to_model(frame.read(), frame.scan.path) for frame in frames]
        for frame, image in zip(frames, drawn, strict=True):
            if image.shape != drawn[0].shape:
                raise UserError(
                    f"{frame.scan.path} and {frames[0].scan.path} differ in size. Give them one size."
                )
        return references.load(position, drawn[0].shape)._replace(outputs=np.stack(drawn))

    def pair(position: int) -> Case:
        return references.load(position, outputs[references.name(position)][0].read().shape)

    facts = {"outputs": folder.path, "steps": folder.steps, "seed": None}
    return Subject(label, references, lambda positions: read_ahead(read, positions), pair, facts)
