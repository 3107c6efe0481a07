"""Results as text: a summary for the terminal, and each case's scores as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import IO

from bbdm_jax.errors import aligned, as_text
from bbdm_jax.evaluation.intervals import CONFIDENCE
from bbdm_jax.evaluation.metrics import METRICS
from bbdm_jax.evaluation.results import Result, columns, reported

FACTS = ("split", "count", "size", "samples", "steps", "seed")
_HEADS = ("label", "case", "group", "slices")


def summary(results: Sequence[Result]) -> str:
    """A row for each metric and a column for each result; then the differences from the first."""
    shown = [result for result, _ in columns(results)]
    cells = [["", *(result.label for result in shown)]]
    for name in reported(results):
        cells.append(
            [name, *(_cell(name, one.scores.values.get(name), one.scores.margins.get(name)) for one in shown)]
        )
    facts = [result.facts for result in shown]
    cells += [[fact, *("-" if own.get(fact) is None else str(own[fact]) for own in facts)] for fact in FACTS]
    lines = aligned(cells)

    paired = [(one.label, one.comparison.differences) for one in results if one.comparison]
    if names := [name for name in METRICS if any(name in own for _, own in paired)]:
        cells = [[f"Minus {results[0].label}, case by case", *(label for label, _ in paired)]]
        cells += [[n, *(_cell(n, *own[n], "+") if n in own else "-" for _, own in paired)] for n in names]
        lines += ["", *aligned(cells)]
    ranges = "; ".join(dict.fromkeys(map(describe_range, results)))
    lines.append(f"Data range: {ranges}. mae, crps and diversity are in 255ths of it, and swd in percent.")
    return "\n".join([*lines, *dict.fromkeys(describe_intervals(result, "+-") for result in results)])


def describe_range(result: Result) -> str:
    span = result.facts["data_range"]
    return ", ".join(
        f"{low:.8g} to {high:.8g}" for low, high in (span if isinstance(span[0], list) else [span])
    )


def describe_intervals(result: Result, sign: str) -> str:
    facts = result.facts
    units = f"{facts['groups']:,} case(s), taken as independent (if some share a patient, pass --group)"
    if facts["grouped_by"]:
        units = f"{facts['groups']:,} group(s) of cases, by {facts['grouped_by']}"
    if facts["groups"] > 1:
        return f"{sign} gives a {CONFIDENCE:.0%} confidence interval, from resampling {units}."
    one = f"group (by {facts['grouped_by']}; --group changes that)" if facts["grouped_by"] else "case"
    return f"There is only one {one}, so there are no confidence intervals: another could rank differently."


def by_case(results: Sequence[Result]) -> bytes:
    """A row for each case of each result, with the metrics that single cases have."""
    names = [name for name in METRICS if any(name in result.scores.ratios for result in results)]
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*_HEADS, *names])
    for result in results:
        for position, case in enumerate(result.references.cases):
            values = [
                result.scores.of_case(n, position) if n in result.scores.ratios else None for n in names
            ]
            writer.writerow([*map(as_text, (result.label, case.name, case.group)), len(case.span), *values])
    return text.getvalue().encode(errors="replace")


def is_by_case(file: IO[bytes]) -> bool:
    return file.read(64).startswith(",".join(_HEADS).encode())


def _cell(name: str, value: float | None, margin: float | None, sign: str = "") -> str:
    metric = METRICS[name]
    return metric.text(value, sign) + ("" if margin is None else f" +- {metric.text(margin, like=value)}")
