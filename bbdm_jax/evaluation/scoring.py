"""Score a stream of cases. Their images are dropped as soon as they are measured."""

import collections
import dataclasses
import hashlib
import itertools
import math
from typing import Any

import jax
import numpy as np

from bbdm_jax.evaluation import fidelity, intervals, texture
from bbdm_jax.evaluation.batching import Batcher
from bbdm_jax.evaluation.cases import Case, References
from bbdm_jax.evaluation.features import FeatureSets
from bbdm_jax.evaluation.intervals import Ratio
from bbdm_jax.evaluation.metrics import LEVELS, METRICS, NEED_SAMPLES, NETWORKS, Metrics
from bbdm_jax.system import parallel

STABLE_FRECHET_IMAGES = 10_000
_MUCH_BACKGROUND = 0.2


@dataclasses.dataclass(frozen=True)
class Row:
    """What is kept of one case.

    Attributes:
        truth: a hash of all that its outputs were held against. Rows that share it can be paired.
        tallies: its share of each `Ratio`.
        covered: the share of its values inside each interval of `fidelity.NOMINAL`.
        background: the share of its values that are the truth's lowest.
        shown: the middle one of its scored slices, and the one with the most error.
    """

    position: int
    shape: tuple[int, ...]
    truth: str
    tallies: dict[str, tuple[float, float]]
    covered: list[float]
    background: float
    shown: tuple[int, int]
    remarks: dict[str, str]


@dataclasses.dataclass(frozen=True)
class Scores:
    """`values` has every metric reported, as None if it is in `unavailable`.

    The metrics that come from single cases also have `ratios`, and `margins` if there are several groups.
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
        *self._starts, self._images = itertools.accumulate((len(c.span) for c in references.cases), initial=0)
        networks, share = metrics.networks, math.ceil(self._images / jax.process_count())
        self._lpips = Batcher(networks["lpips"], self._record_lpips, share) if "lpips" in networks else None
        self._sets = {n: FeatureSets(networks[n], self._images) for n in networks if n != "lpips"}
        self._rows: dict[int, Row] = {}
        self._added: list[int] = []
        self._patches: list[np.ndarray] = []

    def add(self, position: int, case: Case) -> None:
        span = self._references.span
        self._added.append(position)
        self._rows[position] = self._measure(position, case)
        if "swd" in self._metrics.names and min(case.truth.shape[1:3]) >= texture.SMALLEST:
            count, percent = (
                math.ceil(texture.PATCHES / len(self._references)),
                np.repeat(100 / span, texture.AREA),
            )
            stacks = (case.truth, *case.outputs[: texture.SAMPLES])
            patches = [texture.patches(stack, case.mask, count, position) for stack in stacks]
            self._patches.append(np.stack(patches, axis=1) * percent.astype(np.float32))
        for z in np.flatnonzero(case.mask.any((1, 2))) if self._metrics.networks else ():
            outputs, truth = (  # A network cannot be told where to look, so the rest is blanked.
                np.where(case.mask[z, ..., None], self._references.unit(x), np.float32(-1))
                for x in (case.outputs[:, z], case.truth[z])
            )
            if self._lpips:
                self._lpips.add((position, np.count_nonzero(case.mask.any((1, 2)))), outputs, truth)
            for sets in self._sets.values():
                sets.add(self._starts[position] + int(z), outputs, truth)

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
        if rows[0].shape[0] < 2:
            reason = "It needs several samples of each input: sample with --samples=5."
            unavailable |= {name: reason for name in NEED_SAMPLES if name in reported}
        ratios = {
            name: _ratio(rows, name)
            for name in reported
            if name in rows[0].tallies and name not in unavailable
        }
        values = {name: ratio.value for name, ratio in ratios.items()} | self._of_sets(rows, unavailable)
        if values.get("psnr", 0) is None:
            values["psnr"] = fidelity.MAX_PSNR
        if values.get("spread", 0) is None:
            unavailable["spread"] = "The samples' mean has no error to hold it against."
        groups = [case.group for case in self._references.cases]
        margins = {n: m for n, ratio in ratios.items() if (m := intervals.margin(groups, ratio)) is not None}
        values = {name: None if name in unavailable else values[name] for name in reported}
        return Scores(values, margins, ratios, unavailable, self._warnings(rows, values), rows)

    def _measure(self, position: int, case: Case) -> Row:
        arrays = case.outputs, case.truth, self._references.span, case.mask
        errors = fidelity.errors(*arrays)
        means = {
            "mae": errors.absolute * LEVELS,
            "mae_units": errors.units,
            "mae_of_mean": errors.of_mean * LEVELS,
            "crps": errors.crps * LEVELS,
            "diversity": errors.deviation * LEVELS,
            "coverage": errors.covered[fidelity.NOMINAL.index(0.9)],
        }
        if "ssim" in self._metrics.names:
            means["ssim"] = fidelity.ssim(*arrays).mean()
        tallies = {name: (float(value), 1.0) for name, value in means.items()}
        decibels = -10 * np.log10(errors.squares[errors.squares > 0])
        tallies["psnr"] = (float(decibels.mean()), 1.0) if len(decibels) else (0.0, 0.0)
        tallies["spread"] = (float(errors.expected_square), float(errors.square_of_mean))

        scale, slices, by_slice = self._references.scale, [], []
        truth = hashlib.sha256(np.array([*scale.low, *scale.high, *case.truth.shape], np.float64).tobytes())
        for z in np.flatnonzero(case.mask.any((1, 2))):
            inside = case.truth[z][case.mask[z]].astype(np.float64)
            truth.update(inside.tobytes())
            slices.append(int(z))
            by_slice.append(np.abs((case.outputs[0, z][case.mask[z]] - inside) / arrays[2]).sum())
        return Row(
            position=position,
            shape=case.outputs.shape,
            truth=truth.hexdigest()[:16],
            tallies=tallies,
            covered=errors.covered.tolist(),
            background=float(np.mean(case.truth == case.truth.min((0, 1, 2)))),
            shown=(slices[len(slices) // 2], slices[np.argmax(by_slice)]),
            remarks=case.remarks,
        )

    def _record_lpips(self, keys: list[tuple[int, int]], distances: np.ndarray) -> None:
        for (position, slices), distance in zip(keys, distances, strict=True):
            tallies = self._rows[position].tallies
            tallies["lpips"] = (tallies.get("lpips", (0.0,))[0] + float(distance / slices), 1.0)

    def _of_sets(self, rows: list[Row], unavailable: dict[str, str]) -> dict[str, Any]:
        """The distances between all outputs and all targets. Those that it cannot give join `unavailable`."""
        values: dict[str, Any] = {}
        if "swd" in self._metrics.names and min(min(row.shape[2:4]) for row in rows) < texture.SMALLEST:
            unavailable["swd"] = f"It needs images of at least {texture.SMALLEST}x{texture.SMALLEST}."
        elif "swd" in self._metrics.names:
            samples, *_, channels = rows[0].shape
            none = np.zeros(
                (0, 1 + min(samples, texture.SAMPLES), texture.BANDS, texture.AREA * channels), np.float32
            )
            truth, *outputs = parallel.gather_rows(np.concatenate([none, *self._patches])).swapaxes(0, 1)
            values["swd"] = float(np.mean([texture.distance(own, truth) for own in outputs]))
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
        exact = sum(not row.tallies["psnr"][1] for row in rows)
        if "psnr" in values and 0 < exact < len(rows):
            warnings.append(
                f"PSNR leaves out {exact:,} case(s) with no error at all, such as blank images: theirs is "
                "infinite."
            )
        background = np.mean([row.background for row in rows])
        if background > _MUCH_BACKGROUND and not references.masks:
            warnings.append(
                f"{background:.0%} of the targets is flat background, which is easy to get right and so "
                "flatters most scores. Pass --mask to score only what matters."
            )
        for biased, unbiased in (NETWORKS["dino"], NETWORKS["inception"]):
            if values.get(biased) is not None and self._images < STABLE_FRECHET_IMAGES:
                warnings.append(
                    f"{METRICS[biased].title} is biased upwards on {self._images:,} images. Compare it only "
                    f"with scores on as many images, or use {METRICS[unbiased].title}."
                )
        return warnings


def _ratio(rows: list[Row], name: str) -> Ratio:
    above, below = np.array([row.tallies[name] for row in rows]).T
    return Ratio(above, below, 0.5 if name == "spread" else 1.0)
