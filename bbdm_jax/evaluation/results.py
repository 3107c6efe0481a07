"""One subject's result, and how results read as JSON and as a table."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from bbdm_jax.data.domain import Domain
from bbdm_jax.errors import aligned
from bbdm_jax.evaluation.metrics import METRICS, format_value
from bbdm_jax.evaluation.scoring import Scores


@dataclasses.dataclass(frozen=True)
class Example:
    """One input's pictures for the report, as PNG files by column title."""

    rank: str
    name: str
    value: float
    pictures: dict[str, bytes]


@dataclasses.dataclass(frozen=True)
class Result:
    label: str
    scores: Scores
    facts: dict[str, Any]  # split, data, count, size, samples, steps, seed, data_range, ...
    baselines: dict[str, "Result"] = dataclasses.field(default_factory=dict)
    ranked_by: str = ""
    examples: Sequence[Example] = ()


def data_range(domain: Domain) -> list[Any]:
    """[low, high], or one such pair for each channel if they differ."""
    ranges = [[low, high] for low, high in zip(domain.low, domain.high, strict=True)]
    return ranges[0] if all(one == ranges[0] for one in ranges) else ranges


def to_json(results: Sequence[Result]) -> dict[str, Any]:
    """One result, with its metrics at the top level; several go in a list under `results`."""
    if len(results) > 1:
        return {"results": [to_json([result]) for result in results]}
    (result,) = results
    return {
        **result.scores.values,
        "label": result.label,
        **result.facts,
        "unavailable": result.scores.unavailable,
        "warnings": result.scores.warnings,
        "baselines": {key: baseline.scores.values for key, baseline in result.baselines.items()},
    }


def rows(results: Sequence[Result]) -> Iterator[tuple[Result, bool]]:
    """Each result, and whether it is a baseline. A baseline follows the last result that shares it."""
    for i, result in enumerate(results):
        yield result, False
        later = [baseline for other in results[i + 1 :] for baseline in other.baselines.values()]
        for baseline in result.baselines.values():
            if not any(baseline is other for other in later):
                yield baseline, True


def notes(results: Sequence[Result]) -> list[str]:
    """What a reader must know before trusting the table."""
    lines = []
    for result in results:
        reasons = result.scores.unavailable
        for reason in dict.fromkeys(reasons.values()):
            titles = " and ".join(METRICS[name].title for name in reasons if reasons[name] == reason)
            lines.append(f"{titles} unavailable. {reason}")
        lines += result.scores.warnings
    for fact in ("data", "count", "size", "samples", "data_range"):
        if any(result.facts[fact] != results[0].facts[fact] for result in results):
            lines.append(f"The rows differ in {fact.replace('_', ' ')}, so compare them with care.")
    return list(dict.fromkeys(lines))


def describe_range(result: Result) -> str:
    span = result.facts["data_range"]
    return ", ".join(f"{low:g} to {high:g}" for low, high in (span if isinstance(span[0], list) else [span]))


def table(results: Sequence[Result]) -> str:
    names, facts = list(results[0].scores.values), ("split", "count", "size", "samples", "steps", "seed")
    cells = [["", *names, *facts]]
    for result, _ in rows(results):
        values = [format_value(name, result.scores.values[name]) for name in names]
        known = ["-" if result.facts.get(fact) is None else str(result.facts[fact]) for fact in facts]
        cells.append([result.label, *values, *known])
    ranges = "; ".join(dict.fromkeys(map(describe_range, results)))
    return "\n".join([*aligned(cells), f"Data range: {ranges}. MAE and diversity are in 255ths of it."])
