"""Find what would spoil a training run before it starts: bad files, leaks, an unsuitable VQGAN."""

import collections
import dataclasses
import functools
import hashlib
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from bbdm_jax.data import label_maps
from bbdm_jax.data.examples import Examples, filled
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.data.sheets import save_sheet
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.evaluation.fidelity import MAX_PSNR
from bbdm_jax.evaluation.registration import check_registration
from bbdm_jax.methods.codec import Codec
from bbdm_jax.networks.params import Params
from bbdm_jax.system import parallel
from bbdm_jax.system.threads import read_ahead, returning_errors

_QUICK_PAIRS, _REGISTERED_PAIRS = 8, 200
_ALIKE = 0.4  # Of the difference between images whose names lie far apart.

# Decibels by which a round trip must beat a blank image of the picture's mean colour. PSNR alone would
# flatter any VQGAN on mostly empty images. Sources get the lower bar because they are never decoded.
_NEEDED_GAIN = {"source": 0.5, "target": 5.0}
_BLANK_PSNR, _NEEDED_ON_BLANK = 50.0, 30.0


class RoundTrip(NamedTuple):
    """What encoding and decoding does to one side's images."""

    side: str
    psnr: float
    blank_psnr: float
    latent_mean: float
    latent_std: float

    @property
    def passed(self) -> bool:
        if self.blank_psnr >= _BLANK_PSNR:
            return self.psnr >= _NEEDED_ON_BLANK
        return self.psnr >= self.blank_psnr + _NEEDED_GAIN[self.side]


def check_data(
    dataset: Dataset, examples: Examples, sheet_path: str | os.PathLike[str], thorough: bool = False
) -> None:
    """Log a summary of the data, and save a contact sheet of a few pairs as the model receives them.

    If `thorough`, more cases are checked for a shift between their sides.
    """
    spec = examples.spec
    log.info("Data: %s", dataset.description)
    if dataset.manifest and len({*(first := examples.pairs.cases[0].labels)}) > 1:
        log.info("The first pair: %s to %s", *first)
    size = spec.size if spec.patch == "auto" else spec.patch
    log.info("Training on %s of size %s.", "crops" if spec.fit == "crop" else "resized images", size)
    sides, domains = _some_pairs(examples, _QUICK_PAIRS), examples.domains
    for side, images in sides.items():
        values = domains[side].to_units(images)[~np.isnan(sides["target"][..., 0])]
        span = (
            f"span {values.min():.4g} to {values.max():.4g}, with mean {values.mean():.4g}"
            if values.size
            else "hold no data"
        )
        log.info(f"{side.capitalize()}: {domains[side]}. {len(images)} images {span}.")
        if domains[side].levels:
            log.warning(
                f"The {side}s are taken to be in arbitrary units, and each scan's intensity is "
                f"normalised. If they are calibrated, add --config.data.{side}_scale=dataset."
            )
        if not np.ptp(filled(images), axis=(1, 2)).any():
            log.warning("Every %s looked at is blank. Look at %s and at the files.", side, sheet_path)
    if gaps := np.isnan(sides["target"]).mean():
        log.info(f"{gaps:.1%} of their pixels hold no data or lie outside the masks, and are left out.")
    if np.array_equal(sides["source"], sides["target"]):
        log.warning("The sources equal their targets, so there is nothing to learn. Check the data's paths.")
    check_registration(examples, _spaced(examples, _REGISTERED_PAIRS if thorough else _QUICK_PAIRS))
    _check_independence(dataset, examples)
    if parallel.is_lead():
        shown: dict[str, Any] = sides
        if spec.is_3d:  # A patch shows too little of a slice.
            wholes = [examples.load_whole(i) for i in _spaced(examples, _QUICK_PAIRS)]
            shown = {side: [pair[k] for pair in wholes] for k, side in enumerate(sides)}
        save_sheet(sheet_path, {side: list(map(domains[side].preview, shown[side])) for side in sides})
        log.info("Contact sheet: %s. If source and target are swapped, set data.reverse.", sheet_path)


def check_regions(dataset: Dataset, place: str) -> None:
    """Read every training case's label map, if `place` names any, and say which structures they hold."""
    if not place:
        return
    groups = collections.defaultdict(set)
    labels = read_ahead(lambda case: label_maps.present_in(np.asarray(case.regions())), dataset.train.cases)
    for case, own in zip(dataset.train.cases, labels, strict=True):
        for label in own:
            groups[label].add(case.group)
    label_maps.require_classes(len(groups), place)
    counts = [f"{label_maps.name_of(label)} in {len(groups[label]):,}" for label in sorted(groups)]
    log.info(f"Regions, by label, in so many training groups: {', '.join(counts)}.")


def check_vqgan(
    codec: Codec,
    vqgan: Params,
    examples: Examples,
    sheet_path: str | os.PathLike[str] | None = None,
    count: int = _QUICK_PAIRS,
) -> list[RoundTrip]:
    """Measure each side's round trip on `count` pairs, and warn if one is poor. It uses one local device."""

    @jax.jit
    def round_trip(weights: Params, image: Float[Array, "h w c"]) -> tuple[Array, Array, Array]:
        latent = codec.encode(weights, image[None])
        return latent, codec.decode(weights, latent, image.shape)[0], codec.codes(weights, latent)

    weights = jax.device_put(vqgan, jax.local_devices()[0])
    results, chosen = [], []
    columns: dict[str, np.ndarray] = {}
    for side, images in _some_pairs(examples, count).items():
        domain = examples.domains[side]
        trips = [jax.device_get(round_trip(weights, image)) for image in images]
        latents, decoded, codes = (np.stack(part) for part in zip(*trips, strict=True))
        decoded = decoded.clip(-1, 1) if domain.is_picture else decoded
        blank = images.mean((1, 2), keepdims=True)
        result = RoundTrip(
            side, _psnr(decoded, images), _psnr(blank, images), float(latents.mean()), float(latents.std())
        )
        log.info(
            "VQGAN round trip of %ss: %.1f dB PSNR (a blank image scores %.1f). "
            "Latents have mean %.3g and deviation %.3g.",
            *result,
        )
        results.append(result)
        chosen.append(codes)
        shown = slice(_QUICK_PAIRS)
        columns |= {side: domain.preview(images[shown]), f"{side} decoded": domain.preview(decoded[shown])}
    used, codebook = len(np.unique(chosen)), len(vqgan["codebook"])
    log.info("Their %d latents use %d of the %d codes.", np.size(chosen), used, codebook)
    if sheet_path and parallel.is_lead():
        save_sheet(sheet_path, columns)
        log.info("Round trips: %s", sheet_path)
    if poor := [result for result in results if not result.passed]:
        log.warning(
            "The VQGAN reproduces your %s poorly, and translations can be no better than it is. "
            "Fine-tune it on your images (--config.vqgan.finetune=true, with vqgan.checkpoint naming it), "
            "train one for longer (--config.vqgan.steps), or use pixels (--config=small_pixel).",
            " and ".join(f"{result.side}s ({result.psnr:.1f} dB)" for result in poor),
        )
    return results


def check_every_pair(dataset: Dataset, examples: Examples) -> list[str]:
    """Read all splits as training would. Returns a message for each pair that it could not use."""
    splits = {"training": dataset.train, "validation": dataset.validation, "test": dataset.test}
    failures: list[str] = []
    trained_on: dict[bytes, str] = {}
    done: list[Pairs] = []
    for split, pairs in splits.items():
        if any(pairs is other for other in done):
            continue
        done.append(pairs)
        view = dataclasses.replace(examples, pairs=pairs, indices=None)
        outside: dict[str, list[str]] = {side: [] for side in view.domains}
        leaks = []
        results = read_ahead(returning_errors(functools.partial(_inspect, view)), range(len(view)), depth=16)
        shown = tqdm(results, f"Reading {split} pairs", len(view), leave=False, disable=None)
        for i, found in enumerate(shown):
            if isinstance(found, UserError):
                failures.append(str(found))
                continue
            digest, far_out = found
            for side in far_out:
                outside[side].append(pairs.name(i))
            if digest and pairs is dataset.train:
                trained_on[digest] = pairs.name(i)
            elif digest in trained_on:
                leaks.append(f"{pairs.name(i)} = {trained_on[digest]}")
        if leaks:
            log.warning(
                "%d %s pair(s) are also training pairs, which flatters the scores. Remove one of each:%s",
                *(len(leaks), split, listed(leaks)),
            )
        for side, domain in view.domains.items():
            if names := outside[side]:
                log.warning(
                    "%d %s %s(s) lie far outside the others (%s). Are they in the same units?%s",
                    *(len(names), split, side, domain, listed(names)),
                )
    return failures


def _check_independence(dataset: Dataset, examples: Examples) -> None:
    """Warn if pictures that were taken as independent look like the frames of a series."""
    manifest, count = dataset.manifest, len(examples)
    if not manifest or manifest.grouped_by.get("train") or examples.spec.group != "auto":
        return
    if count < _QUICK_PAIRS or len(examples.pairs) > len(examples.pairs.cases):
        return
    near, far = np.median(
        [
            [np.abs(first - examples.load(k % count)[0]).mean() for k in (i + 1, i + count // 2)]
            for i in _spaced(examples, _QUICK_PAIRS)
            for first in [examples.load(i)[0]]
        ],
        0,
    )
    if near < _ALIKE * far:
        log.warning(
            "Each pair is taken as independent, but those with adjacent names look alike, as the frames or "
            "slices of one specimen do. That would flatter scores and intervals. Set data.group to a regular "
            "expression that matches the specimen's name, or to none if they are independent."
        )


def _inspect(examples: Examples, i: int) -> tuple[bytes, list[str]]:
    """A pair's hash, and the sides whose values are outliers. Blank pairs recur, so they get no hash."""
    pair, domains = examples.load_whole(i), examples.domains.items()
    blank = not any(np.ptp(filled(image), axis=(0, 1)).any() for image in pair)
    digest = b"" if blank else hashlib.sha256(b"".join(image.tobytes() for image in pair)).digest()
    return digest, [side for (side, domain), x in zip(domains, pair, strict=True) if domain.is_far_out(x)]


def _some_pairs(examples: Examples, count: int) -> dict[str, Float[np.ndarray, "n h w _"]]:
    return examples.stacked(_spaced(examples, count))


def _spaced(examples: Examples, count: int) -> list[int]:
    """The indices of `count` evenly spaced pairs of the split."""
    count = min(count, len(examples))
    return [(2 * i + 1) * len(examples) // (2 * count) for i in range(count)]


def _psnr(a: np.ndarray, b: np.ndarray) -> float:
    """Over all the images at once, so that a few blank ones cannot dominate."""
    error = float(np.square(a - b, dtype=np.float64).mean())
    return MAX_PSNR if error == 0 else -10 * math.log10(error / 4)
