"""How unlike the training sources a scan is, as a conformal p-value over patients.

Each channel is summed up in a few dozen statistics of its brightness and texture. Its scores are their
Mahalanobis distance from the training sources', and how far they lie towards each other channel's of the
training pairs, by a linear discriminant: the likeliest wrong input is the other contrast. Only means and
covariances over the training cases are kept.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bbdm_jax.data.examples import Examples, filled
from bbdm_jax.data.manifest import rank
from bbdm_jax.data.resizing import crop_corner

Features = Float[np.ndarray, "channels features"]

THRESHOLD = 0.05
"""The p-value up to which an input is unfamiliar."""
_MARGIN = 3.0  # Where too few groups allow no such p-value, by how much a score must pass all of theirs.
_FEW_CASES, _NEARLY_OTHER = 8, 0.75
"""So few cases hardly show how scores spread. It then also counts to lie that far towards another channel."""
_CASES, _PARTS, _CHANNELS = 100, 40, 6
_SLICES, _SIDE, _PIXELS, _MIN_ZONE = 16, 384, 2**19, 32
_BLURS = (1, 2, 4, 8)
_BRIGHTNESS = (0.05, 0.25, 0.5, 0.75, 0.95)  # The first features, which alone depend on the units.
_SHRINKAGE, _LEAST_SPREAD = 0.1, 0.1
_LONG_TAIL = 2.0  # Of the distances. Or a few odd patients would set the bar for the discriminants too.


class Verdict(NamedTuple):
    """`reason` is empty unless the input is unfamiliar. A `p_value` takes cases to compare with."""

    p_value: float | None = None
    reason: str = ""


class Fit(NamedTuple):
    """For each source channel: its features' mean, a matrix that whitens them, and the discriminants."""

    mean: Features
    whitening: Float[np.ndarray, "channels features features"]
    towards: Float[np.ndarray, "channels features others"]

    @classmethod
    def of(cls, cases: Float[np.ndarray, "cases both features"], sources: int) -> "Fit":
        """The sources' channels come first, and then the targets'."""
        means, centred = cases.mean(0), cases - cases.mean(0)
        whitening, towards = [], np.zeros((sources, cases.shape[2], cases.shape[1] - 1))
        for own in range(sources):
            whitening.append(_whitening(centred[:, own], centred[:, own].std(0)))
            for column, other in enumerate(np.delete(range(cases.shape[1]), own)):
                both, kept = [own, other], slice(len(_BRIGHTNESS), None)
                root = _whitening(np.concatenate(centred[:, both, kept]), cases[:, both, kept].std((0, 1)))
                apart = (means[other] - means[own])[kept] @ root
                towards[own, kept, column] = root @ apart / max(apart @ apart, 1)  # 1 at the other's mean.
        return cls(means[:sources], np.array(whitening), towards)

    def scores(self, found: Features) -> Float[np.ndarray, " scores"]:
        centred = (found - self.mean)[:, None]
        distances = np.log1p(np.linalg.norm(centred @ self.whitening, axis=-1))
        return np.concatenate([distances, (centred @ self.towards)[:, 0]], -1).ravel()


class Reference(NamedTuple):
    """A `Fit`, and the training cases' own scores, each from a fit without its group.

    Attributes:
        centre, spread: of each score. A case is judged by the largest, once they are standardised.
        largest, weights: that for each case, and its share of its group.
    """

    mean: np.ndarray
    whitening: np.ndarray
    towards: np.ndarray
    centre: Float[np.ndarray, " scores"]
    spread: Float[np.ndarray, " scores"]
    largest: Float[np.ndarray, " cases"]
    weights: Float[np.ndarray, " cases"]

    def verdict(self, found: Features) -> Verdict:
        scores, groups = Fit(*self[:3]).scores(found), round(self.weights.sum())
        score = ((scores - self.centre) / self.spread).max()
        p_value = min(float(1 + self.weights[self.largest >= score].sum()) / (groups + 1), 1.0)
        is_other = (
            len(self.largest) < _FEW_CASES and scores.reshape(len(found), -1)[:, 1:].max() > _NEARLY_OTHER
        )
        is_unlike = p_value <= THRESHOLD or score > self.largest.max() + _MARGIN or is_other
        return Verdict(p_value, "is unlike the training sources in brightness or texture" * bool(is_unlike))


def measured_box(shape: Sequence[int]) -> tuple[list[int], slice, slice]:
    """The slices, rows and columns of a scan that its features are taken from."""
    depth, height, width = shape[0], min(shape[1], _SIDE), min(shape[2], _SIDE)
    count = min(depth, _SLICES, _PIXELS // (height * width))
    top, left = crop_corner(tuple(shape[1:3]), (height, width), None)
    slices = [(2 * k + 1) * depth // (2 * count) for k in range(count)]
    return slices, slice(top, top + height), slice(left, left + width)


def features_of(box: Float[np.ndarray, "z h w c"]) -> Features:
    """Of a `measured_box` in the model's range. Of many channels, only some are taken."""
    chosen = np.unique(np.linspace(0, box.shape[-1] - 1, _CHANNELS).round().astype(int))
    return np.array([_of_channel(box[..., k].astype(np.float32)) for k in chosen])


def verdict(reference: Reference | None, box: Float[np.ndarray, "z h w c"]) -> Verdict:
    """Of a source's `measured_box`. A blank one is unfamiliar, unless the training cases show otherwise."""
    found = reference.verdict(features_of(box)) if reference else Verdict()
    blank = np.flatnonzero(np.ptp(box, axis=(0, 1, 2)) == 0)
    if len(blank) and (found.reason or not reference or 1 / (reference.weights.sum() + 1) > THRESHOLD):
        which = "" if len(blank) == box.shape[-1] else f" in channel {blank[0]}"
        return found._replace(reason=f"is blank{which}")
    return found


def reference_of(examples: Examples) -> Reference | None:
    """None if there is only one case."""
    by_group = collections.defaultdict(list)
    for case, span in zip(examples.pairs.cases, examples.pairs.spans(), strict=True):
        by_group[case.group].append(span)
    groups = [by_group[name] for name in sorted(by_group, key=rank)[:_CASES]]
    if len(groups) == 1:
        groups = [[span] for span in groups[0][:: -(-len(groups[0]) // _CASES)]]
    if len(groups) == 1:
        return None
    groups = [spans[:: -(-len(spans) * len(groups) // _CASES)] for spans in groups]
    sides = [_of_case(examples, span) for spans in groups for span in spans]
    cases, sources = np.array(list(map(np.concatenate, sides))), len(sides[0][0])
    parts = np.array([number % _PARTS for number, spans in enumerate(groups) for _ in spans])
    fits = {part: Fit.of(cases[parts != part], sources) for part in set(parts)}
    scores = np.array([fits[part].scores(case[:sources]) for part, case in zip(parts, cases, strict=True)])
    centre = np.median(scores, 0)
    spread = np.maximum(1.48 * np.median(np.abs(scores - centre), 0), _LEAST_SPREAD)
    spread[:: cases.shape[1]] *= _LONG_TAIL
    weights = np.array([1 / len(spans) for spans in groups for _ in spans])
    return Reference(*Fit.of(cases, sources), centre, spread, ((scores - centre) / spread).max(1), weights)


def _of_case(examples: Examples, span: range) -> list[Features]:
    """Of its source and its target. A very large case is judged by its middle part."""
    volume = examples.pairs.volume_of(span[len(span) // 2])
    slices, rows, columns = measured_box((len(volume), *examples.size_of(volume[0])))
    planes = [[side[rows, columns] for side in examples.load_whole(volume[z])] for z in slices]
    return [features_of(filled(np.stack(side))) for side in zip(*planes, strict=True)]


def _of_channel(volume: Float[np.ndarray, "z h w"]) -> list[float]:
    """Its quantiles; and deep in its foreground and at that one's rim, the shape of each band's histogram."""

    def blurred(values: np.ndarray, sigma: int) -> np.ndarray:
        return ndimage.gaussian_filter(values, (0, sigma, sigma))

    unit = (volume - volume.mean()) / (volume.std() + 1e-3)
    pyramid = [unit, *(blurred(unit, sigma) for sigma in _BLURS)]
    depth, found = blurred((unit > 0).astype(np.float32), 4), list(np.quantile(volume, _BRIGHTNESS))
    for zone in depth > 0.9, (depth > 0.3) & (depth <= 0.9):
        levels = [one[zone] if zone.sum() >= _MIN_ZONE else one.ravel() for one in pyramid]
        found += list(np.quantile(levels[0], _BRIGHTNESS))
        for band in np.diff(levels, axis=0):
            least, low, middle, high, most = np.quantile(band, [0.02, 0.1, 0.5, 0.9, 0.98])
            size = np.abs(band - middle).mean() + 1e-3
            skews = (least + most - 2 * middle) / size, (low + high - 2 * middle) / size
            found += [np.log(size), *skews, (most - least) / size]
    return found


def _whitening(
    centred: Float[np.ndarray, "n f"], spread: Float[np.ndarray, " f"]
) -> Float[np.ndarray, "f f"]:
    """W with W W' the inverse covariance, shrunk towards the features' own `spread`."""
    spread = spread + 0.01
    unit = centred / spread
    shrunk = unit.T @ unit / len(unit) + _SHRINKAGE * np.eye(len(spread))
    return np.linalg.cholesky(np.linalg.inv(shrunk)) / spread[:, None]
