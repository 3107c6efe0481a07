"""`export` to ONNX, alone or in a BioImage.IO package. It needs the `onnx` extra."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from bbdm_jax.data.resampling import in_words
from bbdm_jax.errors import log
from bbdm_jax.evaluation import methods_text
from bbdm_jax.formats import known
from bbdm_jax.interop.onnx_converter import converted
from bbdm_jax.run.calibration import Checkpoint
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation import intervals, onnx_graph, onnx_trial
from bbdm_jax.translation.array_axes import letters_of
from bbdm_jax.translation.onnx_ops import OPSET
from bbdm_jax.translation.translator import Translator

_MAX_DENOMINATOR = 1000
_DIRECTIONS = dict(zip("RLAPSI", ("right", "left", "front", "back", "head", "feet"), strict=True))


def encoded(run: Run, chosen: Checkpoint, level: float, cover: str, packaged: bool) -> bytes:
    """The file's content. Its model has been run, and agrees with the run."""
    run = run.configured({"precision": "float32"})
    model = onnx_graph.graph(run, chosen.weights, chosen.calibration, level, cover, converted)
    model.producer_name, model.doc_string = "bbdm-jax", _manual(run, chosen, level, cover)
    content, factors = model.SerializeToString(), _factors(run)
    translator = Translator(run, chosen.weights, run.codec_weights()).calibrate(chosen.calibration)
    steps = {axis.upper(): factor.denominator if factor else 1 for axis, factor in factors.items()}
    tensors = onnx_trial.checked(content, translator, level, cover, steps)
    promise = intervals.promise(run, chosen.calibration, chosen.name, level, cover)
    log.info(f"{_input(run)}\n{_outputs(run, level)} {promise}".strip())
    if not packaged:
        return content
    from bbdm_jax.interop import bioimageio

    may_tile = run.settings.data.fit == "crop" and not run.source.levels
    difference = onnx_trial.TOLERANCE * np.subtract(run.target.high, run.target.low).max()
    tolerance = max(float(difference), np.dtype(run.target.dtype).kind != "f"), onnx_trial.OUTLIERS
    halos = (
        _by_axis(run, (run.method.depth // 2, *(side // 4 for side in run.method.patch[-2:])))
        if may_tile
        else {}
    )
    return bioimageio.package(content, OPSET, tensors, factors, halos, model.doc_string, tolerance)


def _manual(run: Run, chosen: Checkpoint, level: float, cover: str) -> str:
    """What the model takes and gives, and what its interval promises, in Markdown."""
    asked = run, chosen.calibration, chosen.name, level, cover
    paragraphs = [
        *("# Paired image translation", _input(run), _outputs(run, level)),
        *("# Validation", intervals.promise(*asked), intervals.caveat(*asked)),
        "Nothing here warns of an input that is unlike the training data. Validate it on your own images.",
        *("# Training", methods_text.of_run(run, chosen.name, "")),
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _input(run: Run) -> str:
    data, axes = run.settings.data, ", ".join(_factors(run))
    sentences = [f"`source` is float32 [batch, channel, {axes}], in the training files' units: {run.source}."]
    if data.orientation not in ("auto", "stored"):
        letters = known.FORMATS[run.source.format].letters
        code = dict(zip(letters, run.source.stored_as or data.orientation, strict=True))
        runs = (f"{axis} to the {_DIRECTIONS[code[axis.upper()]]}" for axis in _factors(run))
        sentences.append(f"In the patient, the axes run as in the first of those: {', '.join(runs)}.")
    if data.millimetres:
        spacing = _by_axis(run, np.multiply(data.millimetres, data.upscale_factors or 1).tolist())
        sentences.append(f"Its spacing ({axes}) must be about {in_words(list(spacing.values()))}.")
    if run.source.levels:
        sentences.append(
            "Each scan's intensity is normalised inside the model, so give it whole, not in tiles."
        )
    sentences.append("NaN marks pixels with no data" + ", and those outside a mask" * run.source.masked + ".")
    return " ".join(sentences)


def _outputs(run: Run, level: float) -> str:
    data = run.settings.data
    sides = zip(_factors(run).items(), _by_axis(run, (0, *data.shape)).values(), strict=True)
    sizes = [f"{factor} {axis}".removeprefix("1 ") if factor else str(side) for (axis, factor), side in sides]
    return (
        f"`estimate`, `low` and `high` are float32 [batch, channel, {', '.join(sizes)}]: {run.target}. The "
        f"last two bound a {100 * level:.5g}% prediction interval. All are synthetic, not acquired."
    )


def _factors(run: Run) -> dict[str, Fraction | None]:
    """How much finer outputs are than inputs. It is None along an axis that is resized."""
    data = run.settings.data
    through, *in_plane = (
        Fraction(one).limit_denominator(_MAX_DENOMINATOR) for one in data.upscale_factors or (1, 1, 1)
    )
    return _by_axis(run, (through, *(in_plane if data.fit == "crop" else (None, None))))


def _by_axis(run: Run, values: Sequence[Any]) -> dict[str, Any]:
    """From values for the model's slices, rows and columns, those for the file's spatial axes."""
    by_letter = dict(zip(letters_of(run)[0], values, strict=True))
    return {letter.lower(): by_letter[letter] for letter in onnx_graph.order_of(run).given[1:]}
