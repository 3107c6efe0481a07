"""`evaluate`: score runs, or folders of outputs, beside their baselines. Every host calls it."""

import dataclasses
import itertools
import os
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bbdm_jax.errors import UserError, log
from bbdm_jax.evaluation import folders, references, report, results, subjects
from bbdm_jax.evaluation.judge import Judge
from bbdm_jax.evaluation.metrics import load_metrics
from bbdm_jax.evaluation.results import Result
from bbdm_jax.evaluation.subjects import Subject
from bbdm_jax.interop.inception_weights import load_inception
from bbdm_jax.model import CodecWeights
from bbdm_jax.networks.lpips_weights import load_lpips
from bbdm_jax.run.workdir import Run, latest_workdir
from bbdm_jax.system import files, parallel, paths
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
    json: str
    report: str | None
    lpips_weights: str
    inception_weights: str


def evaluate(asked: Request, show: Callable[[list[Result]], None]) -> list[Result]:
    """The lead host calls `show` before it writes the files, so that a failure there loses no score."""
    if not asked.workdirs and not asked.outputs:
        asked = dataclasses.replace(asked, workdirs=[str(latest_workdir())])
        log.info("Evaluating %s, the latest run.", asked.workdirs[0])
    for workdir in asked.workdirs:  # Before any weights are downloaded.
        Run.open(workdir)
    page = asked.report
    if page is None and not asked.outputs:
        name = "report" if len(asked.workdirs) == 1 else "comparison"
        page = os.path.join(asked.workdirs[0], "evaluation", f"{name}.html")
    with parallel.failing_together():
        _check_files(asked.json, page)

    metrics = load_metrics(
        asked.metrics,
        lambda: load_lpips(asked.lpips_weights),
        lambda: load_inception(asked.inception_weights),
    )
    judge = Judge(metrics, with_examples=bool(page))
    scored = _saved_outputs(asked) if asked.outputs else _samples(asked, "diversity" in metrics.available)
    found = list(itertools.starmap(judge.result, scored))
    if parallel.is_lead():
        show(found)
        if asked.json:
            files.write_json(asked.json, results.to_json(found))
        if page:
            files.write_atomically(page, report.render(found))
            log.info("Report: %s", page)
    return found


def _samples(asked: Request, diversity: bool) -> Iterator[tuple[Subject, Translator | None]]:
    """Each run at each number of steps. One that holds only a VQGAN is scored on its round trip."""
    samples, checkpoint = asked.samples or (PAPER_SAMPLES if diversity else 1), asked.checkpoint or "latest"
    # Open every run's data first: a mistake in the last should not wait for the first to be sampled.
    held_out = [references.of_run(Run.open(one), asked.data).limited(asked.limit) for one in asked.workdirs]
    for workdir, pairs, label in zip(asked.workdirs, held_out, _labels(asked.workdirs), strict=True):
        translator = _load(workdir, checkpoint)
        if translator.run.settings.vqgan.only:
            if asked.steps:
                raise UserError(f"{workdir} holds only a VQGAN, which takes no steps. Leave --steps out.")
            trip = subjects.round_trip(translator, pairs, pairs.load)
            yield dataclasses.replace(trip, label=f"{label}, round trip", facts={"workdir": workdir}), None
            continue
        for count in [translator.check_steps(count) for count in asked.steps] or [translator.default_steps]:
            title = f"{label}, {count} step{'s' * (count > 1)}" if len(asked.steps) > 1 else label
            subject = subjects.sampled(
                translator, pairs, title, steps=count, seed=asked.seed or 0, samples=samples
            )
            yield dataclasses.replace(subject, facts=subject.facts | {"checkpoint": checkpoint}), translator


def _saved_outputs(asked: Request) -> list[tuple[Subject, Translator | None]]:
    found = [folder for path in asked.outputs for folder in folders.find_folders(path)]
    run = Run.open(asked.workdirs[0]) if asked.workdirs else None
    todo = []
    for folder, label in zip(found, _labels([folder.path for folder in found]), strict=True):
        outputs = folders.list_outputs(folder.path)
        if run:
            pairs = references.of_run(run, asked.data)
        elif asked.data:
            pairs = references.of_dataset(asked.data, asked.half == "left", asked.data_range)
        elif targets := asked.targets or folder.targets:
            sources = asked.sources or (folder.sources if paths.absolute(targets) == folder.targets else "")
            shape = next(iter(outputs.values()))[0].read().shape
            pairs = references.of_folder(targets, sources, asked.half or "auto", shape, asked.data_range)
        else:
            raise UserError(f"There is nothing to compare {folder.path} with. Add --targets=DIR.")
        pairs = folders.match(folder.path, outputs, pairs, asked.partial).limited(asked.limit)
        subject = folders.saved(folder, outputs, pairs, label, asked.samples)
        facts = {"workdir": asked.workdirs[0]} if run else {}
        todo.append(dataclasses.replace(subject, facts=subject.facts | facts))
    translator = _load(asked.workdirs[0], "latest") if run and run.vqgan else None
    return [(subject, translator) for subject in todo]


def _load(workdir: str, checkpoint: str) -> Translator:
    run = Run.open(workdir)
    if run.settings.vqgan.only:
        return Translator(run, {}, CodecWeights(run.read("vqgan"), {}))
    return Translator.load(workdir, checkpoint=checkpoint)


def _check_files(scores: str, page: str | None) -> None:
    if scores:
        files.require_replaceable(scores, "--json", files.json_with("label", "baselines"))
    if page:
        files.require_replaceable(page, "--report", report.is_report)
    if scores and page and paths.resolve(scores) == paths.resolve(page):
        raise UserError(f"--json and --report both name {page}. Give each a file of its own.")


def _labels(given: Sequence[str]) -> list[str]:
    """Each folder's own name, or the paths as given if names repeat."""
    names = [posixpath.basename(paths.absolute(folder)) for folder in given]
    return names if len(set(names)) == len(names) else [str(folder) for folder in given]
