"""The estimate and its interval as one ONNX graph, from the sources' units to the targets'.

Only the estimator is converted from JAX, for one tile. The rest restates what `Translator` does in NumPy, for
inputs of any size, on tensors [n, z, y, x, c].
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import spox

from bbdm_jax.compat import pooled
from bbdm_jax.data.examples import around
from bbdm_jax.methods.method import FLAT_SCALE
from bbdm_jax.networks.params import Params, separated
from bbdm_jax.run.calibration import Calibration
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation import intervals, onnx_values, tiling
from bbdm_jax.translation.array_axes import Order, letters_of
from bbdm_jax.translation.onnx_ops import OPSET, Tensor, arange, concatenate, constant, op, weighted

OUTPUTS = ("estimate", "low", "high")
Convert = Callable[[Callable[[Any], Any], tuple[int, ...], int], Any]
"""(a JAX function, the shape of its input, an opset) -> an ONNX model."""


def order_of(run: Run) -> Order:
    """The axes of the input and the outputs. A model that looks across slices takes volumes."""
    data = run.settings.data
    takes_volumes = data.is_3d or run.method.depth > 1 or (data.upscale_factors or [1])[0] != 1
    return Order.of("NCZYX" if takes_volumes or letters_of(run)[0][0] != "Z" else "NCYX", run)


def graph(
    run: Run, weights: Params, measured: Calibration | None, level: float, cover: str, convert: Convert
) -> Any:
    """An `onnx.ModelProto` with the input `source` and the `OUTPUTS`, in float32."""
    space, (letters, flipped) = order_of(run).given[1:].lower(), letters_of(run)
    to_model, flips = ["NCZYX".index(one) for one in f"N{letters}C"], ["NCZYX".index(one) for one in flipped]
    given = Tensor(spox.argument(spox.Tensor(np.float32, ("batch", run.source.channels, *space))))
    x = given if len(space) == 3 else given.apply(op.unsqueeze, constant([2]))
    x, missing = onnx_values.prepared(functools.reduce(Tensor.flip, flips, x).transpose(*to_model), run)
    is_pooled, covers = bool(measured and measured.edges is not None), intervals.covers_in(cover)
    models, method, codec = separated(weights), run.method, run.codec_weights()

    def heads(tile: Any) -> Any:
        """Each model's median, and then what its interval is made from."""
        found = []
        for estimate in (method.encode(own, codec, tile) for own in models):
            offsets = itertools.chain(*(intervals.offsets_of(estimate, one) for one in covers))
            found += [estimate.median, *([estimate.scale] if is_pooled else offsets)]
        return jnp.concatenate(found, -1)

    network = convert(heads, (1, *method.patch[-2:], run.input_channels), OPSET)
    median, *spreads = _averaged(run, network, x, len(models), 2 if is_pooled else 1 + 2 * len(covers))
    if measured and measured.edges is not None and measured.quantiles is not None:
        bins = sum((1 - (spreads[0] < edge).astype(np.float32) for edge in measured.edges), 0 * spreads[0])
        below = above = spreads[0] * constant(pooled.ratios(measured.quantiles, level), np.float32).take(
            bins, 0
        )
    else:
        factors = np.repeat([intervals.factor_of(measured, level, one) for one in covers], 2)
        offsets = [FLAT_SCALE + factor * offset for factor, offset in zip(factors, spreads, strict=True)]
        below, above = offsets[0].at_least(offsets[-2]), offsets[1].at_least(offsets[-1])
    outputs = {}
    for name, y in zip(
        OUTPUTS, onnx_values.stored(run.target, median, median - below, median + above), strict=True
    ):
        y = y.where(missing < 0.5, np.nan).transpose(*np.argsort(to_model).tolist())
        y = functools.reduce(Tensor.flip, flips, y)
        outputs[name] = (y if len(space) == 3 else y.take(0, 2)).var
    model = spox.build({"source": given.var}, outputs)
    for output in model.graph.output:
        batch, channels, *sides = output.type.tensor_type.shape.dim
        batch.dim_param, channels.dim_value = "batch", run.target.channels
        for side, name in zip(sides, space, strict=True):
            side.dim_param = f"output_{name}"
    return model


def _averaged(run: Run, network: Any, x: Tensor, models: int, heads: int) -> list[Tensor]:
    """Each head's mean over the models, and over the flip if the run has one."""
    count, channels, flip = x.side(0), run.target.channels, run.flip_axis
    x = x if flip is None else concatenate([x, x.flip(flip + 1)], 0)
    offsets = np.subtract(around(middle := run.method.depth, range(2 * middle), middle), middle)
    slices = [(arange(x.side(1)) + offset).clip(0, x.side(1) - 1) for offset in offsets]
    y = _in_tiles(run, network, concatenate([x.take(own, 1) for own in slices], 4), models * heads * channels)
    places = np.arange(models * heads * channels).reshape(models, heads, channels)
    if run.method.clips:
        limits = np.where(np.isin(places.ravel(), places[:, 0]), 1, np.inf)
        y = y.clip(-limits, limits)
    if flip is not None:
        y = (y.take(arange(count), 0) + y.take(arange(count) + count, 0).flip(flip + 1)) / 2
    return [
        sum((y.take(own, 4) for own in others), y.take(first, 4)) / models
        for first, *others in places.swapaxes(0, 1)
    ]


def _in_tiles(run: Run, network: Any, x: Tensor, outputs: int) -> Tensor:
    """As `Sampler.encoded`. The network takes one tile at a time, so its memory does not grow."""
    (height, width), (down, along) = run.method.patch[-2:], run.method.alignment[-2:]
    rows, row_weights = _tiles(x.side(2), height, down)
    columns, column_weights = _tiles(x.side(3), width, along)
    counts = rows.side(0) / height, columns.side(0) / width
    tiles = (
        x.take(rows, 2).take(columns, 3).reshape(-1, counts[0], height, counts[1], width, run.input_channels)
    )
    tiles = tiles.transpose(0, 1, 3, 2, 4, 5).reshape(-1, 1, height, width, run.input_channels)
    (found,) = op.scan(
        [tiles.var], body=lambda tile: list(spox.inline(network)(tile).values()), num_scan_inputs=1
    )
    y = Tensor(found).reshape(-1, *counts, height, width, outputs).transpose(0, 1, 3, 2, 4, 5)
    y = y.reshape(x.side(0), x.side(1), rows.side(0), columns.side(0), outputs)
    return weighted(y, {2: row_weights, 3: column_weights})


def _tiles(length: Tensor, side: int, cell: int) -> tuple[Tensor, Tensor]:
    """Along one axis: the pixels of one tile after another, and the matrix that blends their outputs."""
    tile = side // cell
    spare = (length / cell).ceil().at_least(tile) - tile
    gaps = (spare / tiling.stride_of(tile)).ceil()
    starts = (arange(gaps + 1) * (spare / gaps.at_least(1))).apply(op.round) * cell
    places = starts.reshape(-1, 1) + np.arange(side)
    weights = (abs(arange(length).reshape(-1, 1, 1) - places) < 0.5).astype(np.float32) * tiling.fade(side)
    weights = weights.reshape(length, -1)
    folded = places - 2 * length * (places / (2 * length)).floor()  # Beyond its end, the image is mirrored.
    return folded.at_most(2 * length - 1 - folded).reshape(-1), weights / weights.sum(1)
