"""Score a stream of translations. Images are dropped as soon as they are measured."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from bbdm_jax.errors import UserError
from bbdm_jax.evaluation import fidelity
from bbdm_jax.evaluation.batching import Batcher
from bbdm_jax.evaluation.distances import Moments, frechet_distance, kernel_distance
from bbdm_jax.evaluation.metrics import Metrics
from bbdm_jax.networks import inception
from bbdm_jax.networks.lpips import as_rgb, lpips
from bbdm_jax.system import parallel

KID_IMAGES = 5000  # KID needs the features themselves, so it keeps an evenly spaced subset.
STABLE_FID_IMAGES = 10_000
_PER_IMAGE = ("lpips", "diversity", "psnr", "ssim", "mae")


@dataclasses.dataclass(frozen=True)
class Scores:
    values: dict[str, float | None]  # Every metric asked for; None if it is in `unavailable`.
    unavailable: dict[str, str]
    warnings: list[str]
    per_input: list[dict[str, float]]  # By index.
    samples: int
    size: str


class Scorer:
    """Takes this host's share of `count` inputs through `add`. Every host then calls `finish`.

    Per-image metrics average over all samples. FID and KID take each input's first sample, so that
    they do not depend on how many were drawn.
    """

    def __init__(self, metrics: Metrics, count: int) -> None:
        self._metrics, self._count = metrics, count
        share = math.ceil(count / jax.process_count())
        names = tuple(name for name in metrics.available if name in _PER_IMAGE)
        self._pairs = Batcher(functools.partial(_measure, names, metrics.lpips), self._record, share)
        self._sets = [_FeatureSet(metrics, count, share) for _ in range(2)] if metrics.inception else []
        self._rows: list[tuple[int, dict[str, float]]] = []
        self._shapes: set[tuple[int, ...]] = set()

    def add(
        self, index: int, name: str, outputs: Float[np.ndarray, "s h w c"], target: Float[np.ndarray, "h w c"]
    ) -> None:
        for role, images in (("output", outputs), ("target", target)):
            if not np.isfinite(images).all():
                raise UserError(f"The {role} for {name} holds NaN or infinity. Mend or remove it.")
        self._shapes.add(outputs.shape)
        self._pairs.add(index, outputs, target)
        for features, image in zip(self._sets, (outputs[0], target), strict=False):
            features.add(index, image)

    def finish(self) -> Scores:
        self._pairs.flush()
        hosts = parallel.gather_objects([self._rows, sorted(self._shapes)])
        rows = sorted((row for host, _ in hosts for row in host), key=lambda row: row[0])
        if [index for index, _ in rows] != list(range(self._count)):
            raise RuntimeError(f"Scored {len(rows)} inputs where each of {self._count} was due once.")
        per_input = [values for _, values in rows]
        shapes = [shape for _, host in hosts for shape in host]
        samples, sizes = min(shape[0] for shape in shapes), {f"{h}x{w}" for _, h, w, _ in shapes}

        values = {name: math.fsum(row[name] for row in per_input) / self._count for name in per_input[0]}
        unavailable, warnings = dict(self._metrics.unavailable), []
        if "diversity" in values and samples < 2:
            unavailable["diversity"] = "It needs several samples of each input: sample with --samples=5."
        distances = [name for name in ("fid", "kid") if name in self._metrics.available]
        if distances and self._count < 2:
            unavailable |= dict.fromkeys(distances, "It compares sets: give at least two images.")
        elif distances:
            (moments_a, kept_a), (moments_b, kept_b) = (features.finish() for features in self._sets)
            if "fid" in distances:
                values["fid"] = frechet_distance(moments_a, moments_b)
                if self._count < STABLE_FID_IMAGES:
                    warnings.append(
                        f"FID is biased upwards on {self._count:,} images (it settles from about "
                        f"{STABLE_FID_IMAGES:,}). Compare it only with FIDs on as many images, or use KID."
                    )
            if "kid" in distances:
                values["kid"] = kernel_distance(kept_a, kept_b)
        reported = {name: None if name in unavailable else values[name] for name in self._metrics.names}
        size = sizes.pop() if len(sizes) == 1 else "mixed"
        return Scores(reported, unavailable, warnings, per_input, samples, size)

    def _record(self, indices: list[int], results: dict[str, np.ndarray]) -> None:
        for i, index in enumerate(indices):
            self._rows.append((index, {name: float(values[i]) for name, values in results.items()}))


class _FeatureSet:
    """The Inception features of one set of images: their moments, and a bounded subset of them."""

    def __init__(self, metrics: Metrics, count: int, share: int) -> None:
        self._count = count
        self._moments = Moments.of(np.zeros((0, inception.FEATURES)))
        self._kept: list[np.ndarray] = []
        self._network = Batcher(functools.partial(_features, metrics.inception), self._record, share)
        # Resizing is a program of its own, so that a new image size does not recompile the network.
        self._resizer = Batcher(_resize, self._resized, share)

    def add(self, index: int, image: Float[np.ndarray, "h w c"]) -> None:
        self._resizer.add(index, image)

    def finish(self) -> tuple[Moments, Float[np.ndarray, "n d"]]:
        """The moments and the subset, over all hosts."""
        self._resizer.flush()
        self._network.flush()
        lengths = parallel.gather_objects(len(self._kept))
        kept = np.zeros((max(lengths), inception.FEATURES), np.float32)
        kept[: len(self._kept)] = np.reshape(self._kept, (-1, inception.FEATURES))
        hosts = parallel.gather({"moments": list(self._moments), "kept": kept})
        moments = Moments(*(np.asarray(part.sum(0)) for part in hosts["moments"]))
        return moments, np.concatenate([x[:n] for x, n in zip(hosts["kept"], lengths, strict=True)])

    def _resized(self, indices: list[int], images: np.ndarray) -> None:
        for index, views in zip(indices, images, strict=True):
            stride = math.ceil(self._count * len(views) / KID_IMAGES)
            for view in views:
                self._network.add(index % stride == 0, view)

    def _record(self, keep: list[bool], features: np.ndarray) -> None:
        self._moments = self._moments.plus(Moments.of(features))
        self._kept.extend(features[keep])


_features = jax.jit(inception.features)


@jax.jit
def _resize(images: Float[Array, "n h w c"]) -> Float[Array, "n views 299 299 3"]:
    views = inception.resize(as_rgb(images.clip(-1, 1)))
    return views.reshape(len(images), -1, *views.shape[1:])


@functools.partial(jax.jit, static_argnums=0)
def _measure(
    names: tuple[str, ...], weights: Any, outputs: Float[Array, "n s h w c"], targets: Float[Array, "n h w c"]
) -> dict[str, Float[Array, " n"]]:
    measures = {
        "lpips": lambda a, b: lpips(weights, a.clip(-1, 1), b.clip(-1, 1)),
        "psnr": fidelity.psnr,
        "ssim": fidelity.ssim,
        "mae": fidelity.mae,
    }
    return {
        name: fidelity.diversity(outputs)
        if name == "diversity"
        else jax.vmap(measures[name], (1, None))(outputs, targets).mean(0)
        for name in names
    }
