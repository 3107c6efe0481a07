"""Scores subjects beside their baselines and each other. Every host calls these functions."""

import dataclasses

from tqdm import tqdm

from bbdm_jax.errors import log
from bbdm_jax.evaluation import gallery, subjects
from bbdm_jax.evaluation.metrics import Metrics
from bbdm_jax.evaluation.results import Result, compared
from bbdm_jax.evaluation.scoring import Scorer
from bbdm_jax.evaluation.subjects import Subject
from bbdm_jax.system import parallel


def score(subject: Subject, metrics: Metrics) -> Result:
    """Stream this host's share of the subject through the metrics, and combine all hosts' shares."""
    references = subject.references
    scorer, share = Scorer(metrics, references), parallel.host_share(len(references))
    quiet = None if parallel.is_lead() else True
    with parallel.failing_together():
        cases = subject.cases([references.cases[position] for position in share])
        shown = tqdm(cases, subject.label, len(share), leave=False, unit="case", disable=quiet)
        for position, case in zip(share, shown, strict=True):
            scorer.add(position, case)
    scores = scorer.finish()
    named = metrics.networks["dino"].facts if "dino" in metrics.networks else {}
    warnings = (*references.notes, *subject.notes, *scores.warnings)
    return Result(subject.label, references, scores, metrics.names, subject.facts | named, warnings)


class Judge:
    """Scores each baseline once, however many subjects share it, and holds later subjects against the first.

    `several` is whether more than one subject will come.
    """

    def __init__(self, metrics: Metrics, with_examples: bool, several: bool) -> None:
        self._metrics, self._with_examples, self._several = metrics, with_examples, several
        self._baselines: dict[tuple[object, ...], Result] = {}
        self._first: Result | None = None
        self._choices: list[gallery.Choice] = []

    def result(self, subject: Subject, translator: subjects.Translating | None) -> Result:
        references = subject.references
        log.info("Scoring %s on %d case(s) of %s", subject.label, len(references), references.description)
        result = score(subject, self._metrics)
        examples = references.examples
        seen_as = examples.spec.task, examples.spec.reverse, examples.source, examples.target
        same_cases = (references.description, tuple(row.truth for row in result.scores.rows), *seen_as)

        baselines, shown = {}, [subject]
        if references.has_sources:
            baselines["source"] = self._baseline(subjects.source_copied(subject), *same_cases)
        if translator and translator.run.vqgan:
            shown.append(ceiling := subjects.round_trip(translator, references, subject.size))
            baselines["round_trip"] = self._baseline(ceiling, str(translator.run.path), *same_cases)
        comparison = compared(result, self._first) if self._first else None
        self._first = self._first or result
        result = dataclasses.replace(result, baselines=baselines, comparison=comparison)
        return self._illustrated(result, *shown) if self._with_examples and parallel.is_lead() else result

    def _baseline(self, subject: Subject, *key: object) -> Result:
        if key not in self._baselines:
            self._baselines[key] = score(subject, self._metrics)
        return self._baselines[key]

    def _illustrated(self, result: Result, subject: Subject, ceiling: Subject | None = None) -> Result:
        """On the cases that were chosen for the first subject, unless this one has none of them."""
        examples = (
            gallery.examples(subject, self._choices) if result.comparison and result.comparison.shared else []
        )
        if not examples:
            choices = gallery.choose(subject.references, result.scores, self._several)
            examples, self._choices = gallery.examples(subject, choices), self._choices or choices
        if ceiling:
            trips = gallery.examples(ceiling, [example.choice for example in examples])
            for example, trip in zip(examples, trips, strict=True):
                example.outputs[ceiling.label] = trip.outputs["Output"]
        return dataclasses.replace(result, examples=examples)
