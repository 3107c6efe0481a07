"""Score a stream of cases. Their images are dropped as soon as they are measured."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from bbdm_jax.evaluation import fidelity, intervals, stripes, texture
from bbdm_jax.evaluation.batching import Batcher
from bbdm_jax.evaluation.cases import EvaluationCase, References
from bbdm_jax.evaluation.features import FeatureSets
from bbdm_jax.evaluation.intervals import Ratio
from bbdm_jax.evaluation.metrics import METRICS, NEED_BOUNDS, NEED_SAMPLES, NEED_VOLUMES, NETWORKS, Metrics
from bbdm_jax.evaluation.rows import Row, measure
from bbdm_jax.system import parallel

STABLE_FRECHET_IMAGES = 10_000
_MUCH_BACKGROUND = 0.2


@dataclasses.dataclass(frozen=True)
class Scores:
    """The scores of one model on one set of cases.

    Attributes:
        values: every reported metric; None for those in `unavailable`.
        margins: half the width of each confidence interval, if there are several groups.
        ratios: the per-case terms of each metric that is a mean over cases.
        unavailable: why a metric could not be computed.
    """

    values: dict[str, float | None]
    margins: dict[str, float]
    ratios: dict[str, Ratio]
    unavailable: dict[str, str]
    warnings: list[str]
    rows: list[Row]

    @property
    def samples(self) -> int:
        return self.rows[0].shape[0]

    @property
    def size(self) -> str:
        sizes = {f"{row.shape[2]}x{row.shape[3]}" for row in self.rows}
        return sizes.pop() if len(sizes) == 1 else "mixed"

    @property
    def calibration(self) -> list[float]:
        """The coverage of each interval of `fidelity.NOMINAL`, if coverage is reported."""
        covered = np.mean([row.covered for row in self.rows], 0)
        return covered.tolist() if "coverage" in self.ratios else []

    def of_case(self, name: str, position: int) -> float | None:
        value = self.ratios[name].of([position]).value
        return math.inf if value is None and name == "psnr" else value


class Scorer:
    """Takes this host's share of the cases through `add`, in order. Every host then calls `finish`."""

    def __init__(self, metrics: Metrics, references: References) -> None:
        self._metrics, self._references = metrics, references
        *self._starts, images = itertools.accumulate((len(c.span) for c in references.cases), initial=0)
        networks, share = metrics.networks, math.ceil(images / jax.process_count())
        self._lpips = Batcher(networks["lpips"], self._record_lpips, share) if "lpips" in networks else None
        self._sets = {n: FeatureSets(networks[n], images) for n in networks if n != "lpips"}
        self._texture = (
            texture.PatchSets(len(references), references.span) if "swd" in metrics.names else None
        )
        self._volumes = references.cases[0].is_volume
        sides = 2 if self._volumes and "swd_side" in metrics.names else 0
        self._sides = [texture.PatchSets(len(references), references.span) for _ in range(sides)]
        self._rows: dict[int, Row] = {}
        self._added: list[int] = []

    def add(self, position: int, case: EvaluationCase) -> None:
        self._added.append(position)
        self._rows[position] = row = measure(position, case, self._references, self._metrics.names)
        if self._texture:
            self._texture.add(position, case.outputs, case.truth, case.mask)
        for axis, side in enumerate(self._sides, 1):
            truth, mask = case.truth.swapaxes(0, axis), case.mask.swapaxes(0, axis)
            side.add(position, case.outputs.swapaxes(1, axis + 1), truth, mask)
        for z in case.scored_slices if self._metrics.networks else ():
            outputs, truth = (  # A network cannot be told where to look, so the rest is blanked.
                np.where(case.mask[z, ..., None], self._references.unit(x), np.float32(-1))
                for x in (case.outputs[:, z], case.truth[z])
            )
            if self._lpips:
                self._lpips.add((position, row.slices), outputs, truth)
            for sets in self._sets.values():
                sets.add(self._starts[position] + z, outputs, truth)

    def finish(self) -> Scores:
        if self._lpips:
            self._lpips.flush()
        hosts = parallel.gather_objects([dataclasses.asdict(self._rows[i]) for i in self._added])
        rows = [Row(**row) for host in hosts for row in host]
        if [row.position for row in rows] != list(range(len(self._references))):
            raise RuntimeError(
                f"Scored {len(rows)} cases where each of {len(self._references)} was due once."
            )

        reported, unavailable = self._metrics.reported, dict(self._metrics.unavailable)
        if "interval" not in rows[0].ratio_terms:
            if set(self._metrics.names) <= set(NEED_BOUNDS):
                unavailable |= dict.fromkeys(
                    reported, "Give the --workdir of a run with bridge.start=estimate."
                )
            else:
                reported = tuple(name for name in reported if name not in NEED_BOUNDS)
        if not self._volumes and len(self._metrics.names) == len(METRICS):  # They were not asked for by name.
            reported = tuple(name for name in reported if name not in NEED_VOLUMES)
        if rows[0].shape[0] < 2:
            reason = "It needs several samples of each input: sample with --samples=5."
            unavailable |= {name: reason for name in NEED_SAMPLES if name in reported}
        elif "coverage" in reported and not any(row.ratio_terms["diversity"][0] for row in rows):
            unavailable["coverage"] = "It always gives the same output, so its samples make no interval."
        ratios = {
            name: _ratio(rows, name)
            for name in reported
            if name in rows[0].ratio_terms and name not in unavailable
        }
        values = {name: ratio.value for name, ratio in ratios.items()}
        values |= self._of_sets(rows, reported, unavailable)
        if values.get("psnr", 0) is None:
            values["psnr"] = fidelity.MAX_PSNR
        if values.get("spread", 0) is None:
            unavailable["spread"] = "The samples' mean has no error to compare the spread with."
        if values.get("stripes", 0) is None:
            unavailable["stripes"] = f"It needs volumes of at least {stripes.MIN_SLICES} slices that differ."
            del ratios["stripes"]
        groups = [case.group for case in self._references.cases]
        margins = {n: m for n, ratio in ratios.items() if (m := intervals.margin(groups, ratio)) is not None}
        values = {name: None if name in unavailable else values[name] for name in reported}
        return Scores(values, margins, ratios, unavailable, self._warnings(rows, values), rows)

    def _record_lpips(self, keys: list[tuple[int, int]], distances: np.ndarray) -> None:
        for (position, slices), distance in zip(keys, distances, strict=True):
            ratio_terms = self._rows[position].ratio_terms
            ratio_terms["lpips"] = (ratio_terms.get("lpips", (0.0,))[0] + float(distance / slices), 1.0)

    def _of_sets(
        self, rows: list[Row], reported: Sequence[str], unavailable: dict[str, str]
    ) -> dict[str, Any]:
        """The distances between the output and target distributions. Failures are added to `unavailable`."""
        values: dict[str, Any] = {}
        if self._texture and min(min(row.shape[2:4]) for row in rows) < texture.SMALLEST:
            unavailable["swd"] = f"It needs images of at least {texture.SMALLEST}x{texture.SMALLEST}."
        elif self._texture:
            values["swd"] = self._texture.finish(rows[0].shape[0])
        if "swd_side" in reported and min(min(row.shape[1:4]) for row in rows) < texture.SMALLEST:
            unavailable["swd_side"] = (
                f"It needs volumes of at least {texture.SMALLEST} voxels along each axis."
            )
        elif "swd_side" in reported:
            values["swd_side"] = float(np.mean([side.finish(rows[0].shape[0]) for side in self._sides]))
        for network, sets in self._sets.items():
            if distances := sets.finish():
                values |= zip(NETWORKS[network], distances, strict=True)
            else:
                asked = [name for name in NETWORKS[network] if name in self._metrics.names]
                unavailable |= dict.fromkeys(asked, "It compares sets: give at least two images.")
        return values

    def _warnings(self, rows: list[Row], values: dict[str, float | None]) -> list[str]:
        references, warnings = self._references, []
        remarks = collections.defaultdict(list)
        for case, row in zip(references.cases, rows, strict=True):
            for remark, details in row.remarks.items():
                remarks[remark].append(f"{case.name}: {details}")
        for remark, cases in remarks.items():
            warnings.append(f"{remark} That is so for {len(cases):,} of {len(rows):,} case(s) ({cases[0]}).")
        exact = sum(not row.ratio_terms["psnr"][1] for row in rows)
        if "psnr" in values and 0 < exact < len(rows):
            warnings.append(
                f"PSNR leaves out {exact:,} case(s) with no error at all, such as blank images: theirs is "
                "infinite."
            )
        if (background := background_of(rows)) and not references.masks:
            warnings.append(
                f"{background:.0%} of the targets is flat background, which is easy to get right and so "
                "flatters most scores. Pass --mask to score only what matters."
            )
        images = sum(row.slices for row in rows)
        for biased, unbiased in (NETWORKS["dino"], NETWORKS["inception"]):
            if values.get(biased) is not None and images < STABLE_FRECHET_IMAGES:
                warnings.append(
                    f"{METRICS[biased].title} is biased upwards on {images:,} images. Compare it only "
                    f"with scores on as many images, or use {METRICS[unbiased].title}."
                )
        return warnings


def background_of(rows: list[Row]) -> float:
    """The share of the targets that is flat background, or 0 if it is too small to matter."""
    share = float(np.mean([row.background for row in rows]))
    return share if share > _MUCH_BACKGROUND else 0.0


def _ratio(rows: list[Row], name: str) -> Ratio:
    numerator, denominator = np.array([row.ratio_terms[name] for row in rows]).T
    return Ratio(numerator, denominator, 0.5 if name == "spread" else 1.0)
