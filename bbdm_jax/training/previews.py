"""The labelled sheets that training draws at each checkpoint."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.sheets import save_sheet
from bbdm_jax.model import CodecWeights
from bbdm_jax.networks.params import Params
from bbdm_jax.run import Run
from bbdm_jax.translation.translator import Translator

Preview = Callable[[Params, int], None]
ROWS = 4
SAMPLES = 4
MOST_STEPS = 20


def _pairs(examples: Examples) -> tuple[list[str], np.ndarray, np.ndarray]:
    chosen = range(min(ROWS, len(examples)))
    sources, targets = zip(*map(examples.load, chosen), strict=True)
    return [examples.name(i) for i in chosen], np.stack(sources), np.stack(targets)


def translations(run: Run, codec: CodecWeights, examples: Examples) -> Preview:
    """Source, several outputs and target, in previews/<step>.png."""
    translator = functools.cache(lambda: Translator(run, {}, codec))

    def draw(weights: Params, step: int) -> None:
        names, sources, targets = _pairs(examples)
        steps = min(run.config.sample.steps, MOST_STEPS)
        outputs = translator().with_weights(weights).translate(sources, names, steps=steps, samples=SAMPLES)
        columns = {"source": run.source.preview(sources)}
        columns |= {f"output {k + 1}": run.target.preview(outputs[:, k]) for k in range(SAMPLES)}
        columns["target"] = run.target.preview(targets)
        save_sheet(run.path / "previews" / f"{step:07d}.png", {name: list(c) for name, c in columns.items()})

    return draw


def round_trips(run: Run, examples: Examples) -> Preview:
    """Both domains beside their trips through the VQGAN, in vqgan/previews/<step>.png."""
    trip = jax.jit(run.model.codec.round_trip)

    def draw(weights: Params, step: int) -> None:
        _, sources, targets = _pairs(examples)
        columns = {}
        for name, domain, images in (("source", run.source, sources), ("target", run.target, targets)):
            columns[name] = list(domain.preview(images))
            columns[f"{name}, decoded"] = list(domain.preview(np.asarray(trip(weights, images))))
        save_sheet(run.path / "vqgan" / "previews" / f"{step:07d}.png", columns)

    return draw
