"""Runs an exported ONNX model beside the run that it came from, on a generated input."""

import math
from collections.abc import Mapping

import numpy as np
import onnxruntime
from scipy import ndimage

from bbdm_jax.errors import UserError
from bbdm_jax.translation.onnx_graph import OUTPUTS, order_of
from bbdm_jax.translation.translator import Translator

TOLERANCE, OUTLIERS = 1e-3, 1e-3
"""Of the targets' range; and the share of values that rounding or a threshold may put beyond that."""
_SLICES = 3

onnxruntime.disable_telemetry_events()


def checked(
    content: bytes, translator: Translator, level: float, cover: str, steps: Mapping[str, int]
) -> dict[str, np.ndarray]:
    """The input, and the outputs that JAX gives for it, by name. Raises if ONNX Runtime's differ.

    The input spans several tiles, and shows nothing of the training data. `steps` divide its sides.
    """
    run, order = translator.run, order_of(translator.run)
    in_plane = np.divide(run.method.patch[-2:], (run.settings.data.upscale_factors or (1, 1))[-2:])
    least = (_SLICES, *(1.5 * in_plane + 3))[not order.is_volume :]
    sides = [
        math.ceil(side / steps[axis]) * steps[axis] for side, axis in zip(least, order.space, strict=True)
    ]
    noise = np.random.default_rng(0).normal(size=(*sides, run.source.channels))
    noise = ndimage.gaussian_filter(noise, 2, axes=range(len(sides)))
    source = order.joined([run.source.from_model(np.tanh(noise / noise.std() / 2))], single=False)
    axes = f"N{order.given}"
    images = (
        source,
        translator.estimate(source, axes=axes),
        *translator.interval(source, level, cover=cover, axes=axes),
    )
    expected = {
        name: np.ascontiguousarray(np.ma.filled(one.astype(np.float32), np.nan))
        for name, one in zip(("source", *OUTPUTS), images, strict=True)
    }
    found = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"]).run(
        OUTPUTS, {"source": expected["source"]}
    )
    span = np.subtract(run.target.high, run.target.low).reshape(-1, *[1] * len(sides))
    for name, values in zip(OUTPUTS, found, strict=True):
        agree = np.isclose(values / span, expected[name] / span, 0, TOLERANCE, equal_nan=True)
        if (~agree).sum() > np.ceil(OUTLIERS * agree.size):
            raise UserError(
                f"The converted model's `{name}` differs from the run's at {1 - agree.mean():.1%} of the "
                "values, so nothing was written. Export to .safetensors, and report this with the versions "
                "of jax and jax2onnx."
            )
    return expected
