"""The labelled image grids that training writes at each checkpoint."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.sheets import save_sheet
from bbdm_jax.networks.params import Params
from bbdm_jax.run.workdir import Run
from bbdm_jax.training.stage import Preview

ROWS = 4
SAMPLES = 4
MAX_STEPS = 20


def translations(run: Run, examples: Examples, translate_with: Callable[[Params], Any]) -> Preview:
    """Source, outputs and target, in previews/<step>.png. `translate_with` gives a `Translator.translate`."""

    def preview(weights: Params, step: int) -> None:
        rows = range(min(ROWS, len(examples)))
        ids = [examples[i].image_id for i in rows]
        sources, targets = examples.stacked(rows, neighbours=True).values()
        steps = min(run.settings.sample.steps, MAX_STEPS)
        samples = SAMPLES if run.method.has_samples(steps) else 1
        outputs = translate_with(weights)(sources, ids, steps=steps, samples=samples)
        columns = {"source": run.source.preview(sources)}
        columns |= {f"output {k + 1}": run.target.preview(outputs[:, k]) for k in range(samples)}
        columns["target"] = run.target.preview(targets)
        save_sheet(run.path / "previews" / f"{step:07d}.png", columns)

    return preview


def round_trips(run: Run, examples: Examples) -> Preview:
    """Sources and targets beside their VQGAN reconstructions, in vqgan/previews/<step>.png."""
    trip = jax.jit(run.method.codec.round_trip)

    def preview(weights: Params, step: int) -> None:
        columns = {}
        for name, images in examples.stacked(range(min(ROWS, len(examples)))).items():
            domain = examples.domains[name]
            columns[name] = domain.preview(images)
            columns[f"{name}, decoded"] = domain.preview(np.asarray(trip(weights, images)))
        save_sheet(run.path / "vqgan" / "previews" / f"{step:07d}.png", columns)

    return preview
