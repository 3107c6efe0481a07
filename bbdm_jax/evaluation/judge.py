"""Scores a subject beside its baselines. Every host calls these functions."""

import dataclasses
import functools

from tqdm import tqdm

from bbdm_jax.data.sheets import encode_thumbnail
from bbdm_jax.errors import log
from bbdm_jax.evaluation import subjects
from bbdm_jax.evaluation.metrics import METRICS, Metrics
from bbdm_jax.evaluation.results import Example, Result, data_range
from bbdm_jax.evaluation.scoring import Scorer, Scores
from bbdm_jax.evaluation.subjects import Subject
from bbdm_jax.system import parallel

_RANKINGS = ("lpips", "mae", "psnr", "ssim", "diversity")  # Examples are ranked by the first there is.
_EXAMPLES_PER_RANK = 3
_SAMPLES_SHOWN = 3
_LARGEST_PICTURE = 384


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


class Judge:
    """Scores subjects with their baselines, each baseline once however many subjects share it."""

    def __init__(self, metrics: Metrics, with_examples: bool) -> None:
        self._metrics, self._with_examples = metrics, with_examples
        self._baselines: dict[tuple[object, ...], Result] = {}

    def result(self, subject: Subject, translator: subjects.Translating | None) -> Result:
        pairs = subject.references
        log.info("Scoring %s on %d pairs of %s", subject.label, len(pairs), pairs.description)
        result = score(subject, self._metrics)
        spec = pairs.examples.spec
        seen_as = result.scores.size, spec.task, spec.reverse, pairs.examples.source, pairs.examples.target
        same_pairs = (pairs.description, tuple(pairs.indices), *seen_as)

        baselines, ceiling = {}, None
        if pairs.has_sources:
            baselines["source"] = self._baseline(subjects.source_copied(subject), *same_pairs)
        if translator and translator.run.vqgan:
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

    pairs, shown, png = subject.references, [], functools.partial(encode_thumbnail, side=_LARGEST_PICTURE)
    source, target = pairs.examples.source, pairs.examples.target
    for (rank, position), case in zip(chosen, subject.cases(positions), strict=True):
        pictures = {"Source": source.preview(case.source)} if pairs.has_sources else {}
        for k, output in enumerate(case.outputs[:_SAMPLES_SHOWN], 1):
            pictures[f"Output {k}" if len(case.outputs) > 1 else "Output"] = target.preview(output)
        pictures["Target"] = target.preview(case.target)
        shown.append(Example(rank, case.name, values[position], {t: png(p) for t, p in pictures.items()}))
    if ceiling:
        for example, case in zip(shown, ceiling.cases(positions), strict=True):
            example.pictures[ceiling.label] = png(target.preview(case.outputs[0]))
    return shown
