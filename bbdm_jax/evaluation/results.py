"""One model's result, paired differences between results, and their JSON form."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bbdm_jax.evaluation import fidelity, intervals
from bbdm_jax.evaluation.cases import References
from bbdm_jax.evaluation.gallery import Example
from bbdm_jax.evaluation.metrics import METRICS
from bbdm_jax.evaluation.scoring import Scores


class Difference(NamedTuple):
    """One result's score minus another's. `margin` is half its confidence interval, if there is one."""

    value: float
    margin: float | None


class Comparison(NamedTuple):
    """Differences from the result labelled `against`, on the `shared` cases that both were scored on."""

    against: str
    shared: int
    differences: dict[str, Difference]


class Worst(NamedTuple):
    group: str
    value: float


@dataclasses.dataclass(frozen=True)
class Result:
    """`asked` are the metrics that were asked for by name, and `origin` says where the outputs came from.

    `regions` holds the result inside each label, by its name.
    """

    label: str
    references: References
    scores: Scores
    asked: tuple[str, ...]
    origin: dict[str, Any]
    warnings: tuple[str, ...]
    baselines: dict[str, "Result"] = dataclasses.field(default_factory=dict)
    comparison: Comparison | None = None
    examples: Sequence[Example] = ()
    regions: dict[str, "Result"] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def worst(self) -> dict[str, Worst]:
        """The patient or scene with the worst value of each metric. The worst coverage is the least."""
        groups = collections.defaultdict(list)
        for position, case in enumerate(self.references.cases):
            groups[case.group or case.name].append(position)
        found = {}
        for name, ratio in self.scores.ratios.items():
            each = [Worst(g, v) for g, own in groups.items() if (v := ratio.of(own).value) is not None]
            if each and METRICS[name].ideal is not None:
                is_share = name in ("coverage", "interval")
                found[name] = max(
                    each, key=lambda one: -one.value if is_share else METRICS[name].badness(one.value)
                )
        return found

    @property
    def facts(self) -> dict[str, Any]:
        references, scale = self.references, self.references.scale
        ranges = [[low, high] for low, high in zip(scale.low, scale.high, strict=True)]
        return {
            "data": references.description,
            "split": references.split,
            "count": len(references),
            "slices": sum(len(case.span) for case in references.cases),
            "groups": len({case.group for case in references.cases}),
            "grouped_by": references.grouped_by or None,
            "mask": references.masks or None,
            "size": self.scores.size,
            "samples": self.scores.samples,
            "data_range": ranges[0] if all(one == ranges[0] for one in ranges) else ranges,
            **self.origin,
        }


def compared(result: Result, first: Result) -> Comparison:
    """Paired differences, on the cases where both had the same truth, mask and data range."""

    def cases(one: Result) -> dict[tuple[str, str], int]:
        both = zip(one.references.cases, one.scores.rows, strict=True)
        return {(case.name, row.truth): row.position for case, row in both}

    own, theirs = cases(result), cases(first)
    shared = [case for case in own if case in theirs]
    groups, differences = [result.references.cases[own[case]].group for case in shared], {}
    for name in (name for name in result.scores.ratios if name in first.scores.ratios):
        ours = result.scores.ratios[name].of([own[case] for case in shared])
        other = first.scores.ratios[name].of([theirs[case] for case in shared])
        if (a := ours.value) is not None and (b := other.value) is not None:
            differences[name] = Difference(a - b, intervals.margin(groups, ours, other))
    return Comparison(first.label, len(shared), differences)


def to_json(results: Sequence[Result]) -> dict[str, Any]:
    """One result, with its metrics at the top level; several go in a list under `results`."""
    if len(results) > 1:
        return {"results": [to_json([result]) for result in results]}
    (result,) = results
    scores, baselines = result.scores, result.baselines.items()
    found = {
        **scores.values,
        "label": result.label,
        **result.facts,
        "confidence": intervals.CONFIDENCE,
        "intervals": _intervals(scores),
        "worst": {name: one._asdict() for name, one in result.worst.items()},
        "unavailable": scores.unavailable,
        "warnings": list(result.warnings),
        "baselines": {
            key: {n: one.scores.values[n] for n in one.asked if n in one.scores.values}
            for key, one in baselines
        },
        "baseline_intervals": {key: _intervals(one.scores) for key, one in baselines},
    }
    if result.regions:
        found["regions"] = {label: to_json([one]) for label, one in result.regions.items()}
    if scores.calibration:
        found["calibration"] = {"nominal": fidelity.NOMINAL, "observed": scores.calibration}
    if comparison := result.comparison:
        differences = comparison.differences.items()
        found["difference"] = {
            "against": comparison.against,
            "count": comparison.shared,
            **{name: one.value for name, one in differences},
            "intervals": {name: _interval(*one) for name, one in differences},
        }
    return found


def _intervals(scores: Scores) -> dict[str, list[float] | None]:
    return {name: _interval(scores.values[name], scores.margins.get(name)) for name in scores.ratios}


def _interval(value: float | None, margin: float | None) -> list[float] | None:
    return None if value is None or margin is None else [value - margin, value + margin]


def reported(results: Sequence[Result]) -> list[str]:
    return [name for name in METRICS if any(name in result.scores.values for result in results)]


def by_region(results: Sequence[Result]) -> dict[str, list[Result]]:
    labels = dict.fromkeys(label for result in results for label in result.regions)
    return {label: [one.regions[label] for one in results if label in one.regions] for label in labels}


def columns(results: Sequence[Result]) -> Iterator[tuple[Result, bool]]:
    """Each result, and whether it is a baseline. A baseline follows the last result that shares it."""
    for i, result in enumerate(results):
        yield result, False
        later = [baseline for other in results[i + 1 :] for baseline in other.baselines.values()]
        for baseline in result.baselines.values():
            if not any(baseline is other for other in later):
                yield baseline, True


def notes(results: Sequence[Result]) -> list[str]:
    """The warnings to show with the table. A warning that holds for only some results names them."""
    whose: dict[str, list[str]] = {}
    for result in results:
        for note in result.warnings:
            whose.setdefault(note, []).append(result.label)
    for result in results:
        reasons = result.scores.unavailable
        for reason in dict.fromkeys(reasons.values()):
            titles = ", ".join(METRICS[name].title for name in reasons if reasons[name] == reason)
            whose.setdefault(f"Unavailable: {titles}. {reason}", []).append(result.label)
    lines = [note if len(who) == len(results) else f"{', '.join(who)}: {note}" for note, who in whose.items()]
    facts = [result.facts for result in results]
    for fact in ("data", "count", "size", "samples", "data_range"):
        if any(own[fact] != facts[0][fact] for own in facts):
            lines.append(f"The results differ in {fact.replace('_', ' ')}, so compare them with care.")
    for result in results:
        if result.comparison and result.comparison.shared < max(len(result.references), facts[0]["count"]):
            lines.append(
                f"{result.label} and {results[0].label} share the same truth, size and data "
                f"range in only {result.comparison.shared:,} case(s), and only those are paired. "
                "--data and --data_range give all results the same."
            )
    return lines
