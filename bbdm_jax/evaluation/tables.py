"""Results as text: a summary for the terminal, and each case's scores as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import IO

from bbdm_jax.errors import aligned, as_text
from bbdm_jax.evaluation.intervals import CONFIDENCE
from bbdm_jax.evaluation.metrics import METRICS
from bbdm_jax.evaluation.results import Result, by_region, columns, reported

FACTS = ("split", "count", "size", "samples", "steps", "seed")
_WORST = ("mae_units", "bias", "interval")
_HEADS = ("label", "case", "group", "slices")


def summary(results: Sequence[Result]) -> str:
    """The scores of whole cases, and then inside each region."""
    lines = _table(results)
    for label, own in by_region(results).items():
        lines += ["", *_table(own, label)]
    ranges = "; ".join(dict.fromkeys(map(describe_range, results)))
    lines.append(f"Data range: {ranges}. mae, crps and diversity are in 255ths of it, and swd in percent.")
    return "\n".join([*lines, *dict.fromkeys(describe_intervals(result, "+-") for result in results)])


def _table(results: Sequence[Result], region: str = "") -> list[str]:
    """A row for each metric and a column for each result; then the differences from the first."""
    shown = [result for result, _ in columns(results)]
    cells = [[region and f"Region {region}", *(result.label for result in shown)]]
    for name in reported(results):
        cells.append(
            [name, *(_cell(name, one.scores.values.get(name), one.scores.margins.get(name)) for one in shown)]
        )
    for name in (name for name in _WORST if region and any(name in one.worst for one in shown)):
        worst = [one.worst.get(name) for one in shown]
        cells.append(
            [f"worst {name}", *(f"{METRICS[name].text(w.value)} ({w.group})" if w else "-" for w in worst)]
        )
    facts = [result.facts for result in shown]
    for fact in ("count",) if region else FACTS:
        cells.append([fact, *("-" if own.get(fact) is None else str(own[fact]) for own in facts)])
    lines = aligned(cells)

    paired = [(one.label, one.comparison.differences) for one in results if one.comparison]
    if names := [name for name in METRICS if any(name in own for _, own in paired)]:
        cells = [[f"Minus {results[0].label}, case by case", *(label for label, _ in paired)]]
        cells += [[n, *(_cell(n, *own[n], "+") if n in own else "-" for _, own in paired)] for n in names]
        lines += ["", *aligned(cells)]
    return lines


def describe_scoring(result: Result) -> str:
    facts = result.facts
    which = {"folds": "each by the model that left it out", "all": "all that were given"}
    split = which.get(facts["split"], f"the {facts['split']} split")
    return (
        f"It was scored on {facts['count']:,} case(s) ({split}), each counting equally, with "
        f"{facts['samples']} output(s) for each from {facts['steps']} network call(s). "
        + describe_intervals(result, "Each ±")
    )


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
    """A row for each case of each result, with the metrics that single cases have; then for each region."""
    names = [name for name in METRICS if any(name in result.scores.ratios for result in results)]
    regions = by_region(results)
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*_HEADS, *["region"] * bool(regions), *names])
    for region, own in {"": results, **regions}.items():
        for result in own:
            for position, case in enumerate(result.references.cases):
                values = [
                    result.scores.of_case(n, position) if n in result.scores.ratios else None for n in names
                ]
                about = [*map(as_text, (result.label, case.name, case.group)), len(case.span)]
                writer.writerow([*about, *[region] * bool(regions), *values])
    return text.getvalue().encode(errors="replace")


def is_by_case(file: IO[bytes]) -> bool:
    return file.read(64).startswith(",".join(_HEADS).encode())


def _cell(name: str, value: float | None, margin: float | None, sign: str = "") -> str:
    metric = METRICS[name]
    return metric.text(value, sign) + ("" if margin is None else f" +- {metric.text(margin, like=value)}")
