"""Per-case measurements, which are all that is kept of a case once it has been scored."""

import collections
import dataclasses
import hashlib
from collections.abc import Container

import numpy as np
from scipy import ndimage

from bbdm_jax.data.planes import centre_of
from bbdm_jax.evaluation import fidelity, stripes
from bbdm_jax.evaluation.cases import EvaluationCase, References
from bbdm_jax.evaluation.metrics import LEVELS
from bbdm_jax.methods.method import BOUNDS_LEVEL

_SURVEYED = 20_000  # Pixels in which the background is looked for.
_SAMPLES = 2  # Of each input's, in which stripes are measured.


@dataclasses.dataclass(frozen=True)
class Row:
    """One case's measurements. Hosts exchange them as JSON.

    Attributes:
        shape: the outputs' samples, slices, height, width and channels.
        truth: a hash of the ground truth, mask and data range. Rows that share it can be paired.
        ratio_terms: for each metric, this case's numerator and denominator in its `Ratio`.
        covered: the fraction of its values inside each interval of `fidelity.NOMINAL`.
        background: the fraction of the truth's pixels that have its most common value.
        slices: how many slices the mask touches.
        shown: the slice, row and column of its content's centre, then the slice with the most error.
    """

    position: int
    shape: tuple[int, ...]
    truth: str
    ratio_terms: dict[str, tuple[float, float]]
    covered: list[float]
    background: float
    slices: int
    shown: tuple[int, ...]
    remarks: dict[str, str]


def measure(position: int, case: EvaluationCase, references: References, names: Container[str]) -> Row:
    """Compute every per-case metric that needs no network, and of the costly ones those in `names`."""
    span, scale = references.span, references.scale
    errors = fidelity.errors(case.outputs, case.truth, span, case.mask)
    means = {
        "mae": errors.absolute * LEVELS,
        "mae_units": errors.units,
        "mae_of_mean": errors.of_mean * LEVELS,
        "crps": errors.crps * LEVELS,
        "diversity": errors.deviation * LEVELS,
        "coverage": errors.covered[fidelity.NOMINAL.index(0.9)],
    }
    means |= _signed(case)
    if "ssim" in names:
        means["ssim"] = fidelity.ssim(case.outputs, case.truth, span, _clear_of_gaps(case)).mean()
    ratio_terms = {name: (float(value), 1.0) for name, value in means.items()}
    decibels = -10 * np.log10(errors.squares[errors.squares > 0])
    ratio_terms["psnr"] = (float(decibels.mean()), 1.0) if len(decibels) else (0.0, 0.0)
    ratio_terms["spread"] = (float(errors.expected_square), float(errors.square_of_mean))
    if "stripes" in names and len(case.truth) >= stripes.MIN_SLICES:
        own = np.mean([stripes.banding(volume, span, case.mask) for volume in case.outputs[:_SAMPLES]])
        ratio_terms["stripes"] = (float(own), stripes.banding(case.truth, span, case.mask))
    elif "stripes" in names:
        ratio_terms["stripes"] = (0.0, 0.0)

    truth = hashlib.sha256(np.array([*scale.low, *scale.high, *case.truth.shape], np.float64).tobytes())
    slices, by_slice = case.scored_slices, []
    for z in slices:
        inside = case.truth[z][case.mask[z]].astype(np.float64)
        truth.update(inside.tobytes())
        by_slice.append(np.abs((case.outputs[0, z][case.mask[z]] - inside) / span).sum())
    return Row(
        position=position,
        shape=case.outputs.shape,
        truth=truth.hexdigest()[:16],
        ratio_terms=ratio_terms,
        covered=errors.covered.tolist(),
        background=_background(case.truth if case.missing is None else case.truth[~case.missing]),
        slices=len(slices),
        shown=(*centre_of(case.truth, case.mask), slices[np.argmax(by_slice)]),
        remarks=case.remarks,
    )


def _signed(case: EvaluationCase) -> dict[str, float]:
    """The signed error, and the prediction interval's scores if there is one, in the files' units."""
    sums: dict[str, float] = collections.defaultdict(float)
    for z in case.scored_slices:
        truth = case.truth[z][inside := case.mask[z]].astype(np.float64)
        sums["bias"] += (case.outputs[:, z][:, inside].mean(0, np.float64) - truth).sum()
        if case.bounds is not None:
            low, high = case.bounds[:, z][:, inside].astype(np.float64)
            outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
            sums["interval"] += np.count_nonzero(outside == 0)
            sums["interval_width"] += (high - low).sum()
            sums["interval_score"] += (high - low + 2 / (1 - BOUNDS_LEVEL) * outside).sum()
    return {name: total / np.count_nonzero(case.mask) / case.truth.shape[-1] for name, total in sums.items()}


def _clear_of_gaps(case: EvaluationCase) -> np.ndarray:
    """The mask without the SSIM windows that touch missing pixels, unless that would empty it."""
    if case.missing is None:
        return case.mask
    window = (fidelity.WINDOW if len(case.mask) >= fidelity.WINDOW else 1, fidelity.WINDOW, fidelity.WINDOW)
    clear = case.mask & ~ndimage.maximum_filter(case.missing, window)
    return clear if clear.any() else case.mask


def _background(truth: np.ndarray) -> float:
    pixels = truth.reshape(-1, truth.shape[-1])
    if len(pixels) > _SURVEYED:
        pixels = pixels[np.random.default_rng(0).integers(len(pixels), size=_SURVEYED)]
    # All of a pixel's channels as one value.
    whole = np.ascontiguousarray(pixels).view(f"V{pixels[0].nbytes}")
    return float((np.unique(whole, return_counts=True)[1].max() - 1) / max(len(pixels) - 1, 1))
