"""`export`: a trained run as one file, of the kind that its ending names."""

import importlib.util
import posixpath

import numpy as np

from bbdm_jax.errors import UserError, log
from bbdm_jax.methods.method import BOUNDS_LEVEL
from bbdm_jax.run import calibration, exported
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import files, paths
from bbdm_jax.translation import intervals
from bbdm_jax.workflows.setup import workdir_or_latest

_ONNX = ("jax2onnx", "spox", "onnxruntime")
_EXTRAS = {".onnx": ("onnx", _ONNX), ".zip": ("bioimageio", (*_ONNX, "bioimageio", "bioimageio.spec"))}
"""By ending, the extra that it takes and that extra's modules."""
_OF_OTHER_TOOLS = (".pt", ".pth", ".ckpt", ".h5", ".hdf5", ".keras", ".pb", ".tflite", ".ort", ".mlmodel")
_CHOICES = "model.safetensors for bbdm-jax, model.onnx for ONNX Runtime, or model.zip for BioImage.IO"


def export(
    workdir: str | None,
    output: str,
    checkpoint: str,
    overwrite: bool,
    level: float | None = None,
    cover: str | None = None,
) -> None:
    """An existing export may be a model's only copy, so it is replaced only with `overwrite`."""
    ending = posixpath.splitext(output)[1].lower()
    if paths.is_folder(output):
        raise UserError(f"{output} is a folder. Give --output a file: {_CHOICES}.")
    if ending in _OF_OTHER_TOOLS:
        raise UserError(f"A model cannot be exported as {ending}. Give --output {_CHOICES}.")
    if ending not in _EXTRAS and (level is not None or cover):
        raise UserError(
            "--level and --cover are for .onnx and .zip. A .safetensors file holds every interval."
        )
    run = exported.open_trained(workdir_or_latest(workdir))
    chosen = calibration.weights_of(run, checkpoint)
    occupied = UserError(f"{output} holds something else. Choose another --output, or pass --overwrite.")
    is_kept = files.exists(output) and not overwrite
    if ending in _EXTRAS:
        level, cover = BOUNDS_LEVEL if level is None else level, cover or "all"
        _require_convertible(run, ending)
        intervals.check(run, chosen.calibration, level, cover)
        if is_kept:
            raise occupied
        from bbdm_jax.workflows import export_onnx

        content = export_onnx.encoded(run, chosen, level, cover, packaged=ending == ".zip")
    else:
        content = exported.encoded(run, chosen)
        if is_kept:
            with paths.open_binary(output) as file:
                if file.read(len(content) + 1) != content:
                    raise occupied
        if ending != ".safetensors":
            log.warning(f"{output} is written as safetensors, whatever its name.")
        if run.method.has_interval and not chosen.calibration:
            log.warning(intervals.caveat(run, None))
    files.write_atomically(output, content)
    log.info(
        f"Wrote the {chosen.name} weights, of step {chosen.step}, to {output} ({len(content) / 1e6:.1f} MB)."
    )


def _require_convertible(run: Run, ending: str) -> None:
    obstacle = ""
    if not run.method.has_interval:
        obstacle = (
            "has no estimator of its own, as the default bridge in pixels has, and ONNX holds only that"
        )
    elif run.settings.data.task != "pairs":
        obstacle = f"has data.task={run.settings.data.task}, and ONNX takes only sources that were files"
    elif np.float64 in (run.source.float_type, run.target.float_type):
        obstacle = "has values too large or too close together for ONNX's float32 tensors"
    if obstacle:
        raise UserError(f"{run.path} {obstacle}. Export it as .safetensors.")
    extra, modules = _EXTRAS[ending]
    if not all(map(importlib.util.find_spec, modules)):
        raise UserError(
            f"Writing {ending} needs the `{extra}` extra: in bbdm-jax's folder, pip install '.[{extra}]'"
        )
