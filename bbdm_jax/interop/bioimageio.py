"""A BioImage.IO package of an ONNX model, through bioimageio.spec. It needs the `bioimageio` extra."""

import io
import math
import tempfile
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from bioimageio.spec import save_bioimageio_package_to_stream
from bioimageio.spec.model import v0_5 as spec

_MEANINGS = {
    "source": "The image to translate, in the units of the training sources",
    "estimate": "The predicted median, in the units of the training targets",
    "low": "The lower bound of the prediction interval",
    "high": "The upper bound of the prediction interval",
}


def package(
    model: bytes,
    opset: int,
    tensors: Mapping[str, np.ndarray],
    factors: Mapping[str, Fraction | None],
    halos: Mapping[str, int],
    manual: str,
    tolerance: tuple[float, float],
) -> bytes:
    """The content of the .zip file.

    Args:
        tensors: a test input, `source`, and its outputs, each [batch, channel, *space].
        factors: for each spatial axis, how much finer outputs are than inputs; None if their size is fixed.
        halos: along each, the least that a program should crop from tiles. It is empty if none may tile.
        tolerance: a difference from the test outputs, and the share of values that may exceed it.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "model.onnx").write_bytes(model)
        (folder / "README.md").write_text(manual)

        def described(kind: Any, name: str, space: Sequence[Any]) -> Any:
            np.save(folder / f"{name}.npy", tensors[name])
            channels = [f"{name}_{k}" for k in range(tensors[name].shape[1])]
            axes = [spec.BatchAxis(), spec.ChannelAxis(channel_names=channels), *space]
            test = spec.FileDescr(source=folder / f"{name}.npy")
            return kind(id=name, description=_MEANINGS[name], axes=axes, test_tensor=test)

        sides = dict(zip(factors, tensors["estimate"].shape[2:], strict=True))
        inputs, outputs = zip(
            *(_axes(axis, factors[axis], sides[axis], halos.get(axis, 0)) for axis in factors), strict=True
        )
        allowed = spec.ReproducibilityTolerance(
            absolute_tolerance=tolerance[0], mismatched_elements_per_million=round(1e6 * tolerance[1])
        )
        description = spec.ModelDescr(
            name="Paired image translation",
            description="An estimate of the target and its prediction interval, from bbdm-jax.",
            documentation=spec.FileDescr(source=folder / "README.md"),
            cite=[
                spec.CiteEntry(text="Li et al., BBDM, CVPR 2023", doi=spec.Doi("10.48550/arXiv.2205.07680"))
            ],
            tags=["image-to-image", "uncertainty", f"{len(factors)}d"],
            inputs=[described(spec.InputTensorDescr, "source", inputs)],
            outputs=[
                described(spec.OutputTensorDescr, name, outputs) for name in tensors if name != "source"
            ],
            weights=spec.WeightsDescr(
                onnx=spec.OnnxWeightsDescr(source=folder / "model.onnx", opset_version=opset)
            ),
            config=spec.Config(bioimageio=spec.BioimageioConfig(reproducibility_tolerance=[allowed])),
        )
        save_bioimageio_package_to_stream(description, output_stream=(stream := io.BytesIO()))
    return stream.getvalue()


def _axes(name: str, factor: Fraction | None, side: int, halo: int) -> tuple[Any, Any]:
    """One axis of the input and of an output. Sizes and halos are whole numbers of pixels on both."""
    finer, coarser = (factor or 1).as_integer_ratio()
    cropped = math.ceil(halo / finer)
    sizes = spec.ParameterizedSize(min=(2 * cropped + 1) * coarser, step=coarser)
    given = spec.SpaceInputAxis(id=(axis := spec.AxisId(name)), size=sizes, scale=finer)
    size = spec.SizeReference(tensor_id=spec.TensorId("source"), axis_id=axis)
    if halo:
        return given, spec.SpaceOutputAxisWithHalo(id=axis, size=size, scale=coarser, halo=cropped * finer)
    return given, spec.SpaceOutputAxis(id=axis, size=size if factor else side, scale=coarser)
