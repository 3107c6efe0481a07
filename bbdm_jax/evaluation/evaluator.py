"""Scores models, their baselines, and the differences between them. Every host calls these functions."""

import collections
import dataclasses
import posixpath

from tqdm import tqdm

from bbdm_jax.data import label_maps
from bbdm_jax.errors import log
from bbdm_jax.evaluation import gallery, under_test
from bbdm_jax.evaluation.cases import Reference
from bbdm_jax.evaluation.metrics import Metrics
from bbdm_jax.evaluation.results import Result, compared
from bbdm_jax.evaluation.scoring import Scorer
from bbdm_jax.evaluation.under_test import ModelUnderTest, depth
from bbdm_jax.system import parallel
from bbdm_jax.system.threads import read_ahead


def score(model: ModelUnderTest, metrics: Metrics) -> Result:
    """Stream this host's share of the cases through the metrics, and combine all hosts' shares."""
    references, members = model.references, _cases_by_label(model)
    scorer, share = Scorer(metrics, references), parallel.host_share(len(references))
    parts = {label: references.keeping([references.cases[i] for i in own]) for label, own in members.items()}
    scorers = {label: Scorer(metrics, part) for label, part in parts.items()}
    quiet = None if parallel.is_lead() else True
    with parallel.failing_together():
        cases = model.cases([references.cases[position] for position in share])
        shown = tqdm(cases, model.label, len(share), leave=False, unit="case", disable=quiet)
        for position, case in zip(share, shown, strict=True):
            scorer.add(position, case)
            for label in (label for label, own in members.items() if position in own):
                scorers[label].add(members[label][position], case.within(label))
    scores = scorer.finish()
    regions = {
        label_maps.name_of(label): Result(model.label, part, scorers[label].finish(), metrics.names, {}, ())
        for label, part in parts.items()
    }
    facts = model.facts | (metrics.networks["dino"].facts if "dino" in metrics.networks else {})
    is_empty = not regions and any(one.regions for one in references.cases)
    warnings = (
        *["The label maps hold no region where the cases are scored."] * is_empty,
        *references.notes,
        *model.notes,
        *scores.warnings,
    )
    return Result(model.label, references, scores, metrics.names, facts, warnings, regions=regions)


def _cases_by_label(model: ModelUnderTest) -> dict[int, dict[int, int]]:
    """For each label, the positions of the cases in which it is scored, and their number among those."""
    references = model.references

    def labels(reference: Reference) -> list[int]:
        case = references.load(reference, model.size(reference)) if reference.regions else None
        return label_maps.present_in(case.labels[case.mask]) if case and case.labels is not None else []

    if not (maps := [one.regions for one in references.cases if one.regions]):
        return {}
    found: dict[int, dict[int, int]] = collections.defaultdict(dict)
    with parallel.failing_together():
        for position, own in enumerate(read_ahead(labels, references.cases, depth(references.cases))):
            for label in own:
                found[label][position] = len(found[label])
        if found:
            label_maps.require_classes(len(found), posixpath.dirname(maps[0]))
    return dict(sorted(found.items()))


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
        result, self._first = _beside(result, baselines, self._first), self._first or result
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


def _beside(result: Result, baselines: dict[str, Result], first: Result | None) -> Result:
    """With its baselines and its differences from the `first` result, over whole cases and in each region."""
    regions = {
        label: _beside(
            own,
            {key: one.regions[label] for key, one in baselines.items() if label in one.regions},
            first and first.regions.get(label),
        )
        for label, own in result.regions.items()
    }
    comparison = compared(result, first) if first else None
    return dataclasses.replace(result, baselines=baselines, comparison=comparison, regions=regions)
