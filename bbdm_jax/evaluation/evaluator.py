"""Scores models, their baselines, and the differences between them. Every host calls these functions."""

import dataclasses

from tqdm import tqdm

from bbdm_jax.errors import log
from bbdm_jax.evaluation import gallery, under_test
from bbdm_jax.evaluation.metrics import Metrics
from bbdm_jax.evaluation.results import Result, compared
from bbdm_jax.evaluation.scoring import Scorer
from bbdm_jax.evaluation.under_test import ModelUnderTest
from bbdm_jax.system import parallel


def score(model: ModelUnderTest, metrics: Metrics) -> Result:
    """Stream this host's share of the cases through the metrics, and combine all hosts' shares."""
    references = model.references
    scorer, share = Scorer(metrics, references), parallel.host_share(len(references))
    quiet = None if parallel.is_lead() else True
    with parallel.failing_together():
        cases = model.cases([references.cases[position] for position in share])
        shown = tqdm(cases, model.label, len(share), leave=False, unit="case", disable=quiet)
        for position, case in zip(share, shown, strict=True):
            scorer.add(position, case)
    scores = scorer.finish()
    named = metrics.networks["dino"].facts if "dino" in metrics.networks else {}
    warnings = (*references.notes, *model.notes, *scores.warnings)
    return Result(model.label, references, scores, metrics.names, model.facts | named, warnings)


class Evaluator:
    """Scores models one after another, and compares each with the first.

    A baseline that several models share is scored once. `several` is whether there will be more than one
    model.
    """

    def __init__(self, metrics: Metrics, with_examples: bool, several: bool) -> None:
        self._metrics, self._with_examples, self._several = metrics, with_examples, several
        self._baselines: dict[tuple[object, ...], Result] = {}
        self._first: Result | None = None
        self._choices: list[gallery.Choice] = []

    def result(self, model: ModelUnderTest, translator: under_test.Translating | None) -> Result:
        references = model.references
        log.info("Scoring %s on %d case(s) of %s", model.label, len(references), references.description)
        result = score(model, self._metrics)
        examples = references.examples
        seen_as = examples.spec.task, examples.spec.reverse, examples.source, examples.target
        same_cases = (references.description, tuple(row.truth for row in result.scores.rows), *seen_as)

        baselines, shown = {}, [model]
        if references.has_sources:
            baselines["source"] = self._baseline(under_test.source_copied(model), *same_cases)
        if translator and translator.run.vqgan:
            shown.append(ceiling := under_test.round_trip(translator, references, model.size))
            baselines["round_trip"] = self._baseline(ceiling, str(translator.run.path), *same_cases)
        comparison = compared(result, self._first) if self._first else None
        self._first = self._first or result
        result = dataclasses.replace(result, baselines=baselines, comparison=comparison)
        return self._illustrated(result, *shown) if self._with_examples and parallel.is_lead() else result

    def _baseline(self, model: ModelUnderTest, *key: object) -> Result:
        if key not in self._baselines:
            self._baselines[key] = score(model, self._metrics)
        return self._baselines[key]

    def _illustrated(
        self, result: Result, model: ModelUnderTest, ceiling: ModelUnderTest | None = None
    ) -> Result:
        """Add example pictures: of the first model's cases if this model shares any, else of its own."""
        examples = (
            gallery.examples(model, self._choices) if result.comparison and result.comparison.shared else []
        )
        if not examples:
            choices = gallery.choose(model.references, result.scores, self._several)
            examples, self._choices = gallery.examples(model, choices), self._choices or choices
        if ceiling:
            trips = gallery.examples(ceiling, [example.choice for example in examples])
            for example, trip in zip(examples, trips, strict=True):
                example.outputs[ceiling.label] = trip.outputs["Output"]
        return dataclasses.replace(result, examples=examples)
