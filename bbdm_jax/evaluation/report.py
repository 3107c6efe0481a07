"""The HTML report: one file, with no script and nothing to fetch."""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import IO, NamedTuple

import jinja2
from etils import epath

from bbdm_jax.evaluation import curves, fidelity, gallery, tables
from bbdm_jax.evaluation.metrics import METRICS
from bbdm_jax.evaluation.results import Result, by_region, columns, notes, reported
from bbdm_jax.evaluation.scoring import background_of

_PROCESSES = {
    "bridge": "a Brownian bridge, which samples a target, starting from the source or from an estimate",
    "regression": "a plain U-Net, which gives one prediction",
    "diffusion": "a diffusion model, which samples a target, starting from noise",
}


class Panel(NamedTuple):
    """One slice and each result's example of it. Colours saturate at `full`; `scale` is its caption."""

    choice: gallery.Choice
    examples: list[tuple[Result, gallery.Example]]
    full: float
    scale: str


def is_report(file: IO[bytes]) -> bool:
    """Whether `render` made it."""
    head = file.read(512)
    return b"default-src 'none'; img-src data:" in head and b"<title>Evaluation of " in head


def render(results: Sequence[Result]) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = resources.files("bbdm_jax.evaluation").joinpath("report.html").read_text("utf-8")
    workdirs = dict.fromkeys(result.origin["workdir"] for result in results if "workdir" in result.origin)
    questions: dict[str, list[str]] = {}
    for name in reported(results):
        if any(result.scores.values.get(name) is not None for result in results):
            questions.setdefault(METRICS[name].question, []).append(name)
    calibrated = [result for result in results if result.scores.calibration]
    observed = {str(i): result.scores.calibration for i, result in enumerate(calibrated)}
    page = environment.from_string(template).render(
        results=results,
        columns=list(columns(results)),
        metrics=METRICS,
        questions=questions,
        processes=_PROCESSES,
        notes=notes(results),
        regions=by_region(results),
        listed=columns,
        calibrated=calibrated,
        calibration=curves.calibration(fidelity.NOMINAL, observed),
        background=not results[0].references.masks and background_of(results[0].scores.rows),
        panels=_panels(results),
        charts=[chart for workdir in workdirs for chart in curves.charts(epath.Path(workdir))],
        frame=curves,
        tables=tables,
        gallery=gallery,
        leads=_leads,
        verdict=_verdict,
        coverage_verdict=_coverage_verdict,
    )
    return page.encode(errors="replace")  # A file's name need not be valid Unicode.


def _panels(results: Sequence[Result]) -> list[Panel]:
    """Results with the same ground truth share a panel. All of a result's panels share a colour scale."""
    shared: dict[tuple[gallery.Choice, str], list[tuple[Result, gallery.Example]]] = {}
    for result in results:
        truths = {
            case.name: row.truth
            for case, row in zip(result.references.cases, result.scores.rows, strict=True)
        }
        for example in result.examples:
            shared.setdefault((example.choice, truths[example.choice.name]), []).append((result, example))
    panels = []
    for (choice, _), examples in shared.items():
        spans = set(examples[0][0].references.span)
        unit, words = (
            (1 / spans.pop(), " in the files' units") if len(spans) == 1 else (0.01, "% of the range")
        )
        full = gallery.limit([example for result, _ in examples for example in result.examples], unit)
        panels.append(Panel(choice, examples, full, f"{full / unit:g}{words}"))
    return panels


def _leads(result: Result, name: str, results: Sequence[Result]) -> bool:
    """Whether `result` has the best value of the metric, among differing results on the same cases."""
    metric, count = METRICS[name], len(results[0].references)
    alike = all(len(one.references) == count == one.comparison.shared for one in results if one.comparison)
    values, own = [one.scores.values.get(name) for one in results], result.scores.values.get(name)
    if not alike or metric.ideal is None or own is None:
        return False
    badness = {metric.badness(value) for value in values if value is not None}
    return len(badness) > 1 and metric.badness(own) == min(badness)


def _verdict(name: str, value: float, margin: float | None) -> str:
    """What a paired difference shows."""
    if margin is None:
        return ""
    if abs(value) <= margin:
        return "no clear difference"
    metric = METRICS[name]
    if metric.ideal is None or abs(metric.ideal) <= 1:
        return "higher" if value > 0 else "lower"
    return "better" if metric.badness(value) < 0 else "worse"


def _coverage_verdict(result: Result) -> str:
    """Coverage counts pixels and spread weighs large errors, so either can show overconfidence."""
    held, spread = result.scores.values["coverage"], result.scores.values.get("spread")
    assert held is not None
    if held < 0.85:
        words = "overconfident"
    elif spread is not None and spread < 0.85:
        words = f"enough, but its spread is {spread:.2f}, so it is overconfident where it errs most"
    else:
        words = "underconfident" if held > 0.95 else "about right"
    return f"has 90% intervals that hold {held:.0%} of the true values: {words}."
