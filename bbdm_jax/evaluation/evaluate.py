"""Score runs and folders of outputs beside their baselines. Every host calls these functions."""

import dataclasses
import io
import logging
import posixpath
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image
from tqdm import tqdm

from bbdm_jax import parallel
from bbdm_jax.data import paths
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation import folders, references, subjects
from bbdm_jax.evaluation.metrics import METRICS, Metrics
from bbdm_jax.evaluation.results import Example, Result, data_range
from bbdm_jax.evaluation.scoring import Scorer, Scores
from bbdm_jax.evaluation.subjects import Subject
from bbdm_jax.model import CodecWeights
from bbdm_jax.run import Run

if TYPE_CHECKING:
    from bbdm_jax.translation.translator import Translator

PAPER_SAMPLES = 5
_RANKINGS = ("lpips", "mae", "psnr", "ssim", "diversity")  # Examples are ranked by the first there is.
_EXAMPLES_PER_RANK = 3
_SAMPLES_SHOWN = 3
_LARGEST_PICTURE = 384

log = logging.getLogger("bbdm")


def evaluate_runs(
    workdirs: Sequence[str],
    metrics: Metrics,
    *,
    data: str = "",
    steps: Sequence[int] = (),
    samples: int | None = None,
    seed: int = 0,
    checkpoint: str = "latest",
    limit: int | None = None,
    with_examples: bool = False,
) -> list[Result]:
    """Sample each run's held-out split at each number of steps, and score it. No image is written.

    A run that holds only a VQGAN is scored on its round trip of the targets.
    """
    samples = samples or (PAPER_SAMPLES if "diversity" in metrics.available else 1)
    # Open every run's data first: a mistake in the last should not wait for the first to be sampled.
    held_out = [references.of_run(Run.open(workdir), data).limited(limit) for workdir in workdirs]
    judge, results = _Judge(metrics, with_examples), []
    for workdir, pairs, label in zip(workdirs, held_out, _labels(workdirs), strict=True):
        translator = _load(workdir, checkpoint)
        if translator.run.config.vqgan.only:
            if steps:
                raise UserError(f"{workdir} holds only a VQGAN, which takes no steps. Leave --steps out.")
            trip = subjects.round_trip(translator, pairs, pairs.load)
            trip = dataclasses.replace(trip, label=f"{label}, round trip", facts={"workdir": workdir})
            results.append(judge.result(trip, None))
            continue
        for count in steps:
            translator.check_steps(count)
        for count in steps or [translator.default_steps]:
            title = f"{label}, {count} step{'s' * (count > 1)}" if len(steps) > 1 else label
            subject = subjects.sampled(translator, pairs, title, steps=count, seed=seed, samples=samples)
            subject = dataclasses.replace(subject, facts=subject.facts | {"checkpoint": checkpoint})
            results.append(judge.result(subject, translator))
    return results


def evaluate_folders(
    outputs: Sequence[str],
    metrics: Metrics,
    *,
    targets: str = "",
    sources: str = "",
    half: str = "auto",
    data: str = "",
    workdir: str = "",
    value_range: references.DataRange | None = None,
    samples: int | None = None,
    partial: bool = False,
    limit: int | None = None,
    with_examples: bool = False,
) -> list[Result]:
    """Score saved outputs against `targets`, or against the held-out split of `data` or of a run."""
    found = [folder for path in outputs for folder in folders.find_folders(path)]
    run = Run.open(workdir) if workdir else None
    todo = []
    for folder, label in zip(found, _labels([folder.path for folder in found]), strict=True):
        files = folders.list_outputs(folder.path)
        if run:
            pairs = references.of_run(run, data)
        elif data:
            pairs = references.of_dataset(data, half == "left", value_range)
        elif targets or folder.targets:
            own = not targets or paths.absolute(targets) == folder.targets
            shape = next(iter(files.values()))[0].read().shape
            pairs = references.of_folder(
                targets or folder.targets,
                sources or (folder.sources if own else ""),
                half,
                shape,
                value_range,
            )
        else:
            raise UserError(f"There is nothing to compare {folder.path} with. Add --targets=DIR.")
        pairs = folders.match(folder.path, files, pairs, partial).limited(limit)
        subject = folders.saved(folder, files, pairs, label, samples)
        todo.append(dataclasses.replace(subject, facts=subject.facts | ({"workdir": workdir} if run else {})))
    translator = _load(workdir, "latest") if run and run.vqgan else None
    judge = _Judge(metrics, with_examples)
    return [judge.result(subject, translator) for subject in todo]


def score(subject: Subject, metrics: Metrics) -> Result:
    """Stream this host's share of the subject through the metrics, and combine all hosts' shares."""
    pairs = subject.references
    scorer, share = Scorer(metrics, len(pairs)), parallel.host_share(len(pairs))
    quiet = None if parallel.is_lead() else True
    with parallel.failing_together():
        cases = tqdm(
            subject.cases(share), subject.label, len(share), leave=False, unit="input", disable=quiet
        )
        for position, case in zip(share, cases, strict=True):
            scorer.add(position, case.name, case.outputs, case.target)
    scores = scorer.finish()
    facts = {
        "data": pairs.description,
        "split": pairs.split,
        "count": len(pairs),
        "size": scores.size,
        "samples": scores.samples,
        "data_range": data_range(pairs.examples.target),
    }
    return Result(subject.label, scores, facts | subject.facts)


class _Judge:
    """Scores subjects with their baselines, each baseline once however many subjects share it."""

    def __init__(self, metrics: Metrics, with_examples: bool) -> None:
        self._metrics, self._with_examples = metrics, with_examples
        self._baselines: dict[tuple[object, ...], Result] = {}

    def result(self, subject: Subject, translator: "Translator | None") -> Result:
        pairs = subject.references
        log.info("Scoring %s on %d pairs of %s", subject.label, len(pairs), pairs.description)
        result = score(subject, self._metrics)
        examples = pairs.examples
        seen_as = (
            result.scores.size,
            examples.spec.task,
            examples.spec.reverse,
            examples.source,
            examples.target,
        )
        same_pairs = (pairs.description, tuple(pairs.indices), *seen_as)

        baselines, ceiling = {}, None
        if pairs.has_sources:
            baselines["source"] = self._baseline(subjects.source_copied(subject), *same_pairs)
        if translator and translator.latent:
            ceiling = subjects.round_trip(translator, pairs, subject.pair)
            baselines["round_trip"] = self._baseline(ceiling, str(translator.run.path), *same_pairs)
        result = dataclasses.replace(result, baselines=baselines)

        ranked_by = next((n for n in _RANKINGS if result.scores.values.get(n) is not None), "")
        if not (self._with_examples and ranked_by and parallel.is_lead()):
            return result
        shown = _examples(subject, ceiling, result.scores, ranked_by)
        return dataclasses.replace(result, ranked_by=ranked_by, examples=shown)

    def _baseline(self, subject: Subject, *key: object) -> Result:
        if key not in self._baselines:
            self._baselines[key] = score(subject, self._metrics)
        return self._baselines[key]


def _examples(subject: Subject, ceiling: Subject | None, scores: Scores, metric: str) -> list[Example]:
    """The best, median and worst inputs. Scoring kept no image, so they are made or read again."""
    values = [row[metric] for row in scores.per_input]
    order = sorted(range(len(values)), key=values.__getitem__, reverse=METRICS[metric].higher_is_better)
    each = min(_EXAMPLES_PER_RANK, max(1, len(order) // 3))
    middle = (len(order) - each) // 2
    ranks = {"Best": order[:each], "Median": order[middle : middle + each], "Worst": order[-each:]}
    chosen = [(rank, position) for rank, positions in ranks.items() for position in positions]
    positions = [position for _, position in chosen]

    pairs, shown = subject.references, []
    source, target = pairs.examples.source, pairs.examples.target
    for (rank, position), case in zip(chosen, subject.cases(positions), strict=True):
        pictures = {"Source": source.preview(case.source)} if pairs.has_sources else {}
        for k, output in enumerate(case.outputs[:_SAMPLES_SHOWN], 1):
            pictures[f"Output {k}" if len(case.outputs) > 1 else "Output"] = target.preview(output)
        pictures["Target"] = target.preview(case.target)
        shown.append(Example(rank, case.name, values[position], {t: _png(p) for t, p in pictures.items()}))
    if ceiling:
        for example, case in zip(shown, ceiling.cases(positions), strict=True):
            example.pictures[ceiling.label] = _png(target.preview(case.outputs[0]))
    return shown


def _load(workdir: str, checkpoint: str) -> "Translator":
    from bbdm_jax.translation.translator import Translator  # Slow to import, and folders rarely need it.

    run = Run.open(workdir)
    if run.config.vqgan.only:
        return Translator(run, {}, CodecWeights(run.read("vqgan"), {}))
    return Translator.load(workdir, checkpoint=checkpoint)


def _png(pixels: np.ndarray) -> bytes:
    image, buffer = Image.fromarray(np.ascontiguousarray(pixels)), io.BytesIO()
    image.thumbnail((_LARGEST_PICTURE, _LARGEST_PICTURE))
    image.save(buffer, "PNG")
    return buffer.getvalue()


def _labels(given: Sequence[str]) -> list[str]:
    """Each folder's own name, or the paths as given if names repeat."""
    names = [posixpath.basename(paths.absolute(folder)) for folder in given]
    return names if len(set(names)) == len(names) else [str(folder) for folder in given]
