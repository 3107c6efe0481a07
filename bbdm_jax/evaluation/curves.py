"""Line charts, laid out in SVG coordinates: a run's training log, and calibration."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from etils import epath

from bbdm_jax.run.workdir import FOLDS

WIDTH, HEIGHT = 440, 220
LEFT, RIGHT, TOP, BOTTOM = 56, 420, 12, 190
_MAX_POINTS = 400
_SERIES = {"loss": "training", "validation_loss": "validation"}


class Chart(NamedTuple):
    title: str
    lines: dict[str, list[tuple[float, float]]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def charts(workdir: epath.Path) -> list[Chart]:
    """One chart for each training stage that left a log."""
    logs = {"loss": workdir / "metrics.jsonl", "VQGAN loss": workdir / "vqgan" / "metrics.jsonl"}
    logs |= {f"fold {log.parent.name}": log for log in sorted(workdir.glob(f"{FOLDS}/*/metrics.jsonl"))}
    found = {title: read_series(file) for title, file in logs.items() if file.exists()}
    return [_chart(f"{workdir.name}: {title}", series) for title, series in found.items() if series]


def calibration(nominal: Sequence[float], observed: Mapping[str, Sequence[float]]) -> Chart:
    """A reliability diagram: each model's observed coverage against the nominal coverage."""

    def point(claimed: float, held: float) -> tuple[float, float]:
        return round(LEFT + (RIGHT - LEFT) * claimed, 1), round(BOTTOM - (BOTTOM - TOP) * held, 1)

    shares = (0, 0.25, 0.5, 0.75, 1)
    return Chart(
        "Calibration",
        {name: list(map(point, nominal, held)) for name, held in observed.items()},
        [(point(share, 0)[0], f"{share:.0%}") for share in shares],
        [(point(0, share)[1], f"{share:.0%}") for share in shares],
    )


def read_series(file: epath.Path) -> dict[str, np.ndarray]:
    """(step, value) rows for each series. A step logged again after a resume keeps its last value."""
    series: dict[str, dict[float, float]] = {}
    with file.open("rb") as lines:
        for line in lines:
            try:
                record = json.loads(line)
            except ValueError:  # Training may be writing this line now, or was killed while it did.
                continue
            for key, name in _SERIES.items():
                value = record.get(key)
                if isinstance(value, int | float) and math.isfinite(value):
                    series.setdefault(name, {})[record["step"]] = value
    return {name: np.array(sorted(points.items()), float) for name, points in series.items()}


def _chart(title: str, series: dict[str, np.ndarray]) -> Chart:
    series = {
        name: np.array([part.mean(0) for part in np.array_split(points, min(len(points), _MAX_POINTS))])
        for name, points in series.items()
    }
    steps, values = np.concatenate(list(series.values())).T
    logarithmic = values.min() > 0
    warp, unwarp = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    low, high = warp(values.min()), warp(values.max())
    low, high = (low, high) if high > low else (low - 1, high + 1)
    last = max(steps.max(), 1)

    def x(step: float) -> float:
        return round(float(LEFT + (RIGHT - LEFT) * step / last), 1)

    def y(value: float) -> float:
        return round(float(BOTTOM - (BOTTOM - TOP) * (warp(value) - low) / (high - low)), 1)

    decade = 10 ** math.floor(math.log10(max(last / 5, 1)))
    stride = next(decade * k for k in (1, 2, 5, 10) if decade * k * 5 >= last)
    return Chart(
        f"{title} by step{' (log scale)' * bool(logarithmic)}",
        {name: [(x(step), y(value)) for step, value in points] for name, points in series.items()},
        [(x(step), f"{step:,}") for step in range(0, int(last) + 1, stride)],
        [(y(value), f"{value:.3g}") for value in unwarp(np.linspace(low, high, 5))],
    )
