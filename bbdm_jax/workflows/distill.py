"""`distill`: train a student that translates in one to four network calls."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from etils import epath

from bbdm_jax.config.schema import KEYS
from bbdm_jax.errors import UserError
from bbdm_jax.methods.choice import validate
from bbdm_jax.networks.params import Params, equal, shapes
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.run.exported import open_trained
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.workflows.setup import overridden
from bbdm_jax.workflows.train import train

STUDENT_CALLS = 4
_STUDENT = {
    "distill.enabled": True,
    "sample.steps": STUDENT_CALLS,
    "sample.eta": 1.0,
    "train.steps": 800,
    "train.minutes": 0,
    "train.init": "",
    "train.loss": "l1",
    "optimizer.learning_rate": 5e-4,
}
_FROM_DEFAULTS = ("optimizer.", "ema.", "train.perceptual", "train.stratified")


def distill(
    teacher: epath.PathLike, output: epath.PathLike, changes: Mapping[str, Any], *, profile: bool = False
) -> None:
    """Train a student of the run `teacher` in `output`, or resume it. `changes` are config keys."""
    parent = open_trained(teacher)
    if parent.settings.distill.enabled:
        raise UserError(f"{parent.path} is already distilled. Give its teacher as --workdir.")
    if parent.settings.train.folds > 1:
        raise UserError(f"{parent.path} has folds, and only a single model can be distilled. Train one.")
    step, weights = parent.trained_weights(parent.default_checkpoint())
    recipe = {name: one.default for name, one in KEYS.items() if name.startswith(_FROM_DEFAULTS)}
    recipe |= _STUDENT | {"name": f"{parent.settings.name}_distilled"}
    settings = parent.settings.changed(recipe | parent.method.student_settings())
    student = Run(
        epath.Path(output),
        settings,
        parent.source,
        parent.target,
        parent.vqgan,
        calibration_set=parent.calibration_set,
    )
    validate(student.settings)
    if settings.model.source != parent.settings.model.source:
        weights = with_source_channels(weights, student.method.networks)

    with parallel.failing_together():
        if parallel.is_lead() and not Run.exists(output):
            codec = {name: arrays for name, arrays in parent.codec_weights()._asdict().items() if arrays}
            student.create({"initial": weights, **codec}, "--output")
            student.save_manifest(parent.manifest())
    stored = Run.open(output)
    if not (stored.settings.distill.enabled and equal(stored.read("initial"), weights)):
        raise UserError(
            f"{stored.path} holds a run that is not a student of {parent.path} at step {step}. "
            "Choose another --output."
        )
    train(overridden(stored.settings, changes), output, profile=profile)


def with_source_channels(weights: Params, unet: UNetSpec) -> Params:
    """Add zero-initialised input channels for the source, which leaves the U-Net's output unchanged."""
    widened = {}
    for name, pixels in (("conv_in.kernel", unet.patch**2), ("conv_fine.kernel", 1)):
        if name in weights:
            by_pixel = weights[name].reshape(3, 3, pixels, unet.channels, -1)
            padded = np.pad(by_pixel, [(0, 0)] * 3 + [(0, unet.context_channels), (0, 0)])
            widened[name] = padded.reshape(shapes(unet)[name].shape)
    return weights | widened
