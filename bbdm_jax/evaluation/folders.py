"""Any tool's folder of outputs, matched to its targets by name."""

import posixpath
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from etils import epath

from bbdm_jax.data import levels
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.pairing import matching, places
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.evaluation.cases import OUTPUTS, EvaluationCase, Reference, References, Size, in_units, placed
from bbdm_jax.evaluation.under_test import ModelUnderTest, depth
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.listing import list_scans
from bbdm_jax.formats.pixels import missing_in
from bbdm_jax.formats.scan import Scan
from bbdm_jax.system import paths
from bbdm_jax.system.ledger import Ledger
from bbdm_jax.system.threads import read_ahead

_SAMPLE = re.compile(r"(.+)/output_(\d+)", re.DOTALL)
_EXTRAS = ("mean", "spread", "low", "high", "trajectory")  # What `bbdm sample` writes beside the samples.
_MISSING_OUTPUT = "Outputs hold no data at pixels where the truth does. Those go unscored, which flatters."
_OTHER_LEVEL = 1.3
_OTHER_UNITS = (
    "Outputs are much brighter or darker than their targets, which counts as error. If their model "
    "normalises each scan's intensity, pass its --workdir too, and the targets are normalised likewise."
)
_ORIGINAL_TARGETS, _ORIGINAL_SOURCES = "ground_truth", "condition"

Outputs = dict[str, list[list[Scan]]]
"""By the input's name: each sample's file, or its files if it has one for each slice."""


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


def list_outputs(folder: str, reading: Reading | None = None) -> Outputs:
    """Each input's samples, from NAME.png or NAME/output_K.png."""
    if len({record.settings for record in Ledger(folder).current()}) > 1:
        log.warning(
            "%s mixes outputs of different weights or settings, and its scores will too. "
            "Run `bbdm sample` to its end, with one set of flags, for all its inputs.",
            folder,
        )
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    single = {}
    scans = [file for file in list_scans(folder, "--outputs") if not file.endswith("/trajectory.gif")]
    for name, _, file in places.in_folder(folder, scans):
        if match := _SAMPLE.fullmatch(name):
            numbered[match[1]][int(match[2])] = file
        else:
            single[name] = [file]
    if both := sorted(single.keys() & numbered.keys()):
        log.warning("These have one output and a folder of them; the folder counts:%s", listed(both, 3))
    found = single | {name: [files[k] for k in sorted(files)] for name, files in numbered.items()}

    return {
        name: [[Scan(file, reading)] for file in files]
        for name, files in found.items()
        if not (posixpath.dirname(name) in found and known.stem(posixpath.basename(name)) in _EXTRAS)
    }


def recorded_target(folder: str) -> Domain | None:
    """The targets of the run that wrote these outputs, if `bbdm sample` has recorded them."""
    found = [record.facts.get("target") for record in Ledger(folder).current()]
    return (
        Domain.from_json(found[0]) if found and found[0] and all(one == found[0] for one in found) else None
    )


def match(folder: str, outputs: Outputs, references: References, partial: bool) -> tuple[Outputs, References]:
    """The outputs, and the references that have some. Unless `partial`, every file must have its partner."""
    outputs, names = _joined(outputs, references), [case.name for case in references.cases]
    if not outputs.keys() >= set(names):
        outputs, references = _renamed(outputs, references)
    shared = [case for case in references.cases if case.name in outputs]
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
    for problem, unpaired in unmatched.items():
        if unpaired and not partial:
            raise UserError(
                f"{len(unpaired):,} {problem}. Add the missing files, or pass --partial to score the "
                f"{len(shared):,} that match.{listed(unpaired)}"
            )
        if unpaired:
            references = references.keeping(shared, f"{len(unpaired):,} {problem}, and are left out.")
    return outputs, references


def _renamed(outputs: Outputs, references: References) -> tuple[Outputs, References]:
    """Rename outputs after the cases that they match by training's pairing rules, as p0_mr with p0_ct."""
    found = matching.partners([case.name for case in references.cases], list(outputs))
    if not (other := {output: name for name, output in found.items() if name != output}):
        return outputs, references
    example = "{} to {}".format(*next(iter(other.items())))
    note = f"Outputs were matched to targets by parts of their names, as {example}."
    return {other.get(name, name): files for name, files in outputs.items()}, references.keeping(
        references.cases, note
    )


def _joined(outputs: Outputs, references: References) -> Outputs:
    """Gather the files of a volume that was saved slice by slice (NAME/slice_0000.tif) under NAME."""
    outputs = dict(outputs)
    for case in references.cases:
        names = [references.examples[i].image_id.name for i in case.span]
        if case.name not in outputs and all(name in outputs for name in names):
            samples = zip(*(outputs.pop(name) for name in names), strict=False)
            outputs[case.name] = [[scan for (scan,) in sample] for sample in samples]
    return outputs


def saved(
    folder: OutputFolder, outputs: Outputs, references: References, label: str, samples: int | None
) -> ModelUnderTest:
    """The first `samples` outputs of each input, by default all. Targets are resized to their size."""
    counts = {len(outputs[case.name]): case.name for case in references.cases}
    fewest, most = min(counts), max(counts)
    if fewest < (samples or most):
        expected = f"--samples is {samples}" if samples else f"{counts[most]} has {most}"
        raise UserError(
            f"In {folder.path}, {counts[fewest]} has {fewest} sample(s) but {expected}. "
            f"Finish sampling, or pass --samples={fewest}."
        )

    def size(reference: Reference) -> Size:
        shape: tuple[int, ...] = (scan := outputs[reference.name][0][0]).header.shape
        if reference.views and len(outputs[reference.name][0]) == 1:
            grid = reference.views[1].grid
            is_placed = scan.geometry and scan.geometry.space and grid.spacing
            shape = grid.shape if is_placed or shape[:3] == grid.scan.header.shape[:3] else shape
        return shape[1], shape[2]

    def read(reference: Reference) -> EvaluationCase:
        files = outputs[reference.name][:samples]
        first, case = files[0][0], references.load(reference, size(reference))
        loaded, domain = [], references.examples.target
        for scans in files:
            for scan in scans:
                if scan.header.shape[1:3] != first.header.shape[1:3]:
                    raise UserError(f"{scan.path} and {first.path} differ in size. Give them one size.")
            if len(scans) == 1:
                planes = placed(scans[0], reference, OUTPUTS, case.remarks, domain.labels)
            else:
                planes = np.ma.concatenate([scan.read() for scan in scans])
            if len(planes) != len(reference.span):
                raise UserError(
                    f"{scans[0].path} has {len(planes)} slice(s), but its target has {len(reference.span)}. "
                    "Resample the two onto one grid."
                )
            if (missing := missing_in(planes)) is not None:
                case = case.without(missing, _MISSING_OUTPUT)
            loaded.append(in_units(np.asarray(planes), domain, scans[0].path, OUTPUTS, case.remarks))
        if not domain.levels and reference.views and any(levels.may_be_arbitrary(reference.views[1])):
            ours, theirs = (levels.of_array(one).level.max() for one in (loaded[0], case.truth))
            if max(ours, theirs) > _OTHER_LEVEL * min(ours, theirs) > 0:
                case.remarks[_OTHER_UNITS] = f"a foreground of {ours:.4g}, against {theirs:.4g}"
        return case._replace(outputs=np.stack(loaded))

    facts = {"outputs": folder.path, "steps": folder.steps, "seed": None}
    return ModelUnderTest(label, references, lambda some: read_ahead(read, some, depth(some)), size, facts)
