"""The HTML report: one file, with no script and nothing to fetch."""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import IO

import jinja2
from etils import epath

from bbdm_jax.evaluation import curves
from bbdm_jax.evaluation.metrics import METRICS, format_value
from bbdm_jax.evaluation.results import Result, describe_range, notes, rows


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
    workdirs = dict.fromkeys(result.facts["workdir"] for result in results if "workdir" in result.facts)
    page = environment.from_string(template).render(
        results=results,
        rows=list(rows(results)),
        metrics={name: METRICS[name] for name in results[0].scores.values},
        notes=notes(results),
        charts=[chart for workdir in workdirs for chart in curves.charts(epath.Path(workdir))],
        frame=curves,
        format_value=format_value,
        describe_range=describe_range,
    )
    return page.encode(errors="replace")  # A file's name need not be valid Unicode.
