"""`evaluate`: score runs, or folders of outputs, beside their baselines. Every host calls it."""

import dataclasses
import itertools
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bbdm_jax.config.places import Places
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.manifest import ALL
from bbdm_jax.data.pairing.discovery import is_column
from bbdm_jax.errors import UserError, log
from bbdm_jax.evaluation import (
    features,
    folders,
    methods_text,
    references,
    report,
    results,
    tables,
    under_test,
)
from bbdm_jax.evaluation.cases import References
from bbdm_jax.evaluation.evaluator import Evaluator
from bbdm_jax.evaluation.masks import labelled, masked
from bbdm_jax.evaluation.metrics import GAIN_BY_SAMPLES, NEED_BOUNDS, Metrics, load_metrics
from bbdm_jax.evaluation.results import Result
from bbdm_jax.evaluation.under_test import ModelUnderTest
from bbdm_jax.formats.format import Reading
from bbdm_jax.interop.dino_weights import load_dino
from bbdm_jax.interop.inception_weights import load_inception
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.methods.method import BOUNDS_LEVEL
from bbdm_jax.networks.lpips_weights import load_lpips
from bbdm_jax.run.exported import open_trained
from bbdm_jax.run.workdir import Run, latest_workdir
from bbdm_jax.system import files, parallel, paths
from bbdm_jax.translation import intervals
from bbdm_jax.translation.translator import Translator

PAPER_SAMPLES = 5


@dataclass(frozen=True)
class Request:
    """The flags of `bbdm evaluate`. With `outputs`, one workdir may give the targets and their scaling."""

    workdirs: Sequence[str]
    outputs: Sequence[str]
    metrics: Sequence[str]
    steps: Sequence[int]
    data_range: references.DataRange | None
    data: str
    samples: int | None
    limit: int | None
    seed: int | None
    checkpoint: str | None
    targets: str
    sources: str
    half: str | None
    partial: bool
    mask: str
    group: str
    csv: str | None
    json: str
    report: str | None
    lpips_weights: str
    inception_weights: str
    dino_weights: str
    source: str = ""
    target: str = ""
    regions: str = ""
    split: str | None = None
    cover: str | None = None

    def places(self, run: Run | None) -> Places:
        """The data that the flags name. The mask is included only for a run that was trained with masks."""
        mask, column = self.mask if run and run.source.masked else "", is_column(self.regions, self.data)
        return Places(self.data, self.source, self.target, mask, self.regions * column)


def evaluate(asked: Request, show: Callable[[list[Result]], None]) -> list[Result]:
    """The lead host calls `show` before it writes the files, so that a failure there loses no score."""
    if not asked.workdirs and not asked.outputs:
        asked = dataclasses.replace(asked, workdirs=[str(latest_workdir())])
        log.info("Evaluating %s, the latest run.", asked.workdirs[0])
    runs = [open_trained(workdir) for workdir in asked.workdirs]  # Before any weights are downloaded.
    page, sheet = _destinations(asked, runs)
    with parallel.failing_together():
        _check_files(asked.json, page, sheet)
    # Open all the data first: a mistake in the last should not wait for the first to be sampled.
    prepared = _saved_outputs(asked, runs[0] if runs else None) if asked.outputs else []
    held_out = [] if asked.outputs else [_of_run(asked, run) for run in runs]

    loaders = {
        "lpips": lambda: features.with_lpips(load_lpips(asked.lpips_weights)),
        "dino": lambda: features.with_dino(*load_dino(asked.dino_weights)),
        "inception": lambda: features.with_inception(load_inception(asked.inception_weights)),
    }
    metrics = load_metrics(asked.metrics, loaders)
    evaluator = Evaluator(
        metrics, bool(page), several=max(len(prepared), len(held_out), len(asked.steps)) > 1
    )
    found = list(itertools.starmap(evaluator.result, prepared or _samples(asked, runs, held_out, metrics)))
    if parallel.is_lead():
        show(found)
        if asked.json:
            files.write_json(asked.json, results.to_json(found))
        if sheet:
            files.write_atomically(sheet, tables.by_case(found))
            log.info("Each case's scores: %s", sheet)
        if page:
            files.write_atomically(page, report.render(found))
            log.info("Report: %s", page)
    return found


def _of_run(asked: Request, run: Run) -> References:
    return _chosen(asked, references.of_run(run, asked.places(run), asked.data_range, asked.split or "auto"))


def _chosen(asked: Request, pairs: References) -> References:
    pairs = masked(references.grouped(pairs, asked.group).limited(asked.limit), asked.mask, asked.partial)
    if not asked.regions or (asked.places(None).regions and all(one.regions for one in pairs.cases)):
        return pairs
    notes = tuple(note for note in pairs.notes if note != references.NO_OWN_REGIONS)
    return labelled(dataclasses.replace(pairs, notes=notes), asked.regions, asked.partial)


def _samples(
    asked: Request, runs: list[Run], held_out: list[References], metrics: Metrics
) -> Iterator[tuple[ModelUnderTest, Translator | None]]:
    """A model under test for each run and step count. A VQGAN alone is scored on its reconstructions."""
    samples = asked.samples or (PAPER_SAMPLES if set(GAIN_BY_SAMPLES) & set(metrics.available) else 1)
    for workdir, run, pairs, label in zip(
        asked.workdirs, runs, held_out, _labels(asked.workdirs), strict=True
    ):
        translator = _load(run, asked.checkpoint or "auto")
        notes, cover = _bias_warnings(asked, translator, pairs, metrics), asked.cover or "all"
        interval = run, translator.calibration, translator.checkpoint
        intervals.check(run, translator.calibration, BOUNDS_LEVEL, cover)
        if run.method.has_interval and set(NEED_BOUNDS) & set(metrics.reported):
            notes += tuple(filter(None, [intervals.caveat(*interval, cover=cover)]))
        if run.settings.vqgan.only:
            if asked.steps:
                raise UserError(f"{workdir} holds only a VQGAN, which takes no steps. Leave --steps out.")
            trip = under_test.round_trip(translator, pairs, under_test.written_size(run))
            title = f"{label}, round trip"
            yield dataclasses.replace(trip, label=title, facts={"workdir": workdir}, notes=notes), None
            continue
        for count in dict.fromkeys(map(translator.check_steps, asked.steps or [translator.default_steps])):
            title = f"{label}, {count} step{'s' * (count > 1)}" if len(asked.steps) > 1 else label
            model = under_test.sampled(
                translator, pairs, title, steps=count, seed=asked.seed or 0, samples=samples, cover=cover
            )
            facts = model.facts | {"checkpoint": translator.checkpoint, "process": run.settings.process}
            facts["methods"] = methods_text.of_run(
                run, translator.checkpoint, intervals.described(*interval, cover)
            )
            yield dataclasses.replace(model, facts=facts, notes=notes), translator


def _bias_warnings(
    asked: Request, translator: Translator, pairs: References, metrics: Metrics
) -> tuple[str, ...]:
    """Warnings for scores that the run's training or checkpoint selection has optimised."""
    run, vqgan, notes = translator.run, translator.run.settings.vqgan, []
    if "lpips" in metrics.available and (vqgan.perceptual if run.vqgan else run.method.perceptual):
        notes.append("Training lowered LPIPS directly, which flatters that score.")
    if (
        translator.checkpoint == "best"
        and not asked.places(run).names_pairs
        and pairs.validates
        and not run.calibration_set
    ):
        notes.append(
            "The best checkpoint was picked on these same cases, which flatters it. Add a test split."
        )
    return tuple(notes)


def _saved_outputs(asked: Request, run: Run | None) -> list[tuple[ModelUnderTest, Translator | None]]:
    found = [folder for path in asked.outputs for folder in folders.find_folders(path)]
    todo = []
    for folder, label in zip(found, _labels([folder.path for folder in found]), strict=True):
        outputs = folders.list_outputs(folder.path, Reading(run.settings.data.reading) if run else None)
        if run or asked.data:
            pairs = _split_of_outputs(asked, run, len(outputs))
        elif targets := asked.targets or asked.target or folder.targets:
            sources = (
                asked.sources
                or asked.source
                or (folder.sources if paths.absolute(targets) == folder.targets else "")
            )
            shape = next(iter(outputs.values()))[0][0].header.shape[-3:]
            pairs = references.of_folder(targets, sources, asked.half or "auto", shape, asked.data_range)
        else:
            raise UserError(f"There is nothing to compare {folder.path} with. Add --targets=DIR.")
        if not run and (target := folders.recorded_target(folder.path)):
            pairs = _as_its_run_would(pairs, target, asked.data_range)
        outputs, pairs = folders.match(folder.path, outputs, pairs, asked.partial)
        model = folders.saved(folder, outputs, _chosen(asked, pairs), label, asked.samples)
        facts = {"workdir": asked.workdirs[0]} if run else {}
        todo.append(dataclasses.replace(model, facts=model.facts | facts))
    translator = _load(run, run.default_checkpoint()) if run and run.vqgan else None
    return [(model, translator) for model in todo]


def _split_of_outputs(asked: Request, run: Run | None, count: int) -> References:
    """Pairs without splits are all scored, unless the `count` outputs can only be of a part held out."""

    def of(split: str) -> References:
        if run:
            return references.of_run(run, asked.places(run), asked.data_range, split)
        return references.of_dataset(asked.places(None), asked.half == "left", asked.data_range, split)

    pairs = of(asked.split or ("held_out" if asked.partial and not run else "auto"))
    if (
        not asked.split
        and pairs.split == ALL
        and count < len(pairs)
        and count <= len(held_out := of("held_out"))
    ):
        return held_out
    return pairs


def _as_its_run_would(
    pairs: References, target: Domain, data_range: references.DataRange | None
) -> References:
    """Outputs of a run that normalises each scan are in its units, so the targets are brought to those."""
    if target.channels != pairs.scale.channels:
        return pairs
    if target.levels:
        return references.in_range(pairs, target, data_range)
    if data_range or (target.low, target.high) == (pairs.scale.low, pairs.scale.high):
        return pairs
    note = (
        f"The run that wrote these outputs has a data range of {min(target.low):.8g} to "
        f"{max(target.high):.8g}, so its own scores differ, apart from those in the files' units. To get "
        "them, pass its --workdir too."
    )
    return pairs.keeping(pairs.cases, note)


def _load(run: Run, checkpoint: str) -> Translator:
    if run.settings.vqgan.only:
        return Translator(run, {}, CodecWeights(run.read("vqgan"), {}))
    return Translator.of_run(run, checkpoint)


def _destinations(asked: Request, runs: list[Run]) -> tuple[str, str]:
    """The paths of the report and the CSV file. Either is empty if it is not to be written."""
    page = asked.report or ""
    if asked.report is None and not asked.outputs:
        name = "report" if len(asked.workdirs) == 1 else "comparison"
        page = str(runs[0].folder_for("evaluation") / f"{name}.html")
    beside = page or asked.json
    return page, beside and f"{posixpath.splitext(beside)[0]}.cases.csv" if asked.csv is None else asked.csv


def _check_files(scores: str, page: str, sheet: str) -> None:
    kinds = {
        "--json": (scores, files.json_with("label", "baselines")),
        "--report": (page, report.is_report),
        "--csv": (sheet, tables.is_by_case),
    }
    taken: dict[str, str] = {}
    for flag, (path, is_ours) in kinds.items():
        if path:
            files.require_replaceable(path, flag, is_ours)
            if (other := taken.setdefault(paths.resolve(path), flag)) != flag:
                raise UserError(f"{other} and {flag} both name {path}. Give each a file of its own.")


def _labels(given: Sequence[str]) -> list[str]:
    """Each folder's own name, or the paths as given if names repeat."""
    names = [posixpath.basename(paths.absolute(folder)) for folder in given]
    return names if len(set(names)) == len(names) else [str(folder) for folder in given]
