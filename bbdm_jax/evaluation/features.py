"""Network-based metrics of images in [-1, 1]: LPIPS, and distances between sets of features."""

import functools
import hashlib
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt8
from PIL import Image

from bbdm_jax.evaluation.batching import Batcher
from bbdm_jax.evaluation.distances import Moments, frechet_distance, kernel_distance
from bbdm_jax.networks import dino, inception
from bbdm_jax.networks.lpips import as_rgb, lpips
from bbdm_jax.networks.params import Params, bind
from bbdm_jax.system import parallel

KERNEL_IMAGES = 5000  # A kernel distance needs the features themselves, so it keeps an evenly spaced subset.
_CACHE_SIZE = 50_000

Picture = Float[np.ndarray, "h w c"]


class Embedding(NamedTuple):
    """A feature network for Frechet and kernel distances.

    Attributes:
        views: an image -> the network's inputs: one RGB picture, or a grey one for each channel.
        network: a batch of inputs -> `width` features each.
        every_sample: whether each sample index forms a set of its own, or only the first sample is used.
        paired: whether the kernel distance leaves out each output's own target.
        cache: features by their input's hash. Targets recur for each model, and so do blank slices.
        facts: what to record about the network in the result.
    """

    views: Callable[[Picture], np.ndarray]
    network: Callable[[Array], Array]
    width: int
    every_sample: bool
    paired: bool
    cache: dict[bytes, np.ndarray]
    facts: dict[str, str]


def with_inception(weights: Any) -> Embedding:
    network = functools.partial(_inception_features, _placed(weights))
    return Embedding(_inception_views, network, inception.FEATURES, False, False, {}, {})


def with_dino(name: str, sha256: str, spec: dino.DinoSpec, params: Params) -> Embedding:
    network = functools.partial(_dino_features, spec, _placed(params))
    return Embedding(
        _dino_views, network, spec.width, True, True, {}, {"dino_model": name, "dino_sha256": sha256}
    )


def with_lpips(weights: Any) -> Callable[[Array, Array], Array]:
    """(a batch of each image's samples, their targets) -> the mean distance of each image's samples."""
    return functools.partial(_lpips_of_samples, _placed(weights))


class FeatureSets:
    """The features of the targets, which are set 0, and of the outputs, a set for each sample index."""

    def __init__(self, embedding: Embedding, images: int) -> None:
        self._embedding, self._images = embedding, images
        self._batcher = Batcher(embedding.network, self._embedded, math.ceil(images / jax.process_count()))
        self._moments: dict[int, Moments] = {}
        self._waiting: dict[bytes, list[tuple[int, int | None]]] = {}
        self._fresh: dict[int, list[np.ndarray]] = defaultdict(list)
        self._kept: dict[int, dict[int, np.ndarray]] = defaultdict(dict)

    def add(self, number: int, outputs: Float[np.ndarray, "samples h w c"], target: Picture) -> None:
        """Embed one image's target and outputs. `number` is its index among all hosts' images."""
        for index, image in enumerate([target, *outputs[: None if self._embedding.every_sample else 1]]):
            views = self._embedding.views(image)
            keep = number % math.ceil(self._images * len(views) / KERNEL_IMAGES) == 0
            for k, view in enumerate(views):
                place, key = (index, number * len(views) + k if keep else None), hashlib.sha256(view).digest()
                if key in self._embedding.cache:
                    self._record(*place, self._embedding.cache[key])
                elif key in self._waiting:
                    self._waiting[key].append(place)
                else:
                    self._waiting[key] = [place]
                    self._batcher.add(key, view)

    def finish(self) -> tuple[float, float] | None:
        """The Frechet and kernel distances, or None for under two images. Every host calls it."""
        self._batcher.flush()
        sets, found = max(parallel.gather_objects(len(self._fresh))), []
        for index in range(sets):
            hosts = parallel.gather(list(self._summed(index)))
            kept = [features for _, features in sorted(self._kept[index].items())]
            rows = parallel.gather_rows(np.array(kept, np.float32).reshape(-1, self._embedding.width))
            found.append((Moments(*(np.asarray(part.sum(0)) for part in hosts)), rows))
        (moments, targets), *outputs = found
        if len(targets) < 2:
            return None
        frechet = np.mean([frechet_distance(own, moments) for own, _ in outputs])
        kernel = np.mean([kernel_distance(own, targets, self._embedding.paired) for _, own in outputs])
        return float(frechet), float(kernel)

    def _embedded(self, keys: list[bytes], features: np.ndarray) -> None:
        for key, row in zip(keys, features, strict=True):
            if len(self._embedding.cache) < _CACHE_SIZE:
                self._embedding.cache[key] = row
            for place in self._waiting.pop(key):
                self._record(*place, row)

    def _record(self, index: int, kept_as: int | None, features: np.ndarray) -> None:
        if kept_as is not None:
            self._kept[index][kept_as] = features
        self._fresh[index].append(features)
        if len(self._fresh[index]) == 256:
            self._summed(index)

    def _summed(self, index: int) -> Moments:
        """A set's moments, once its fresh features have been added in."""
        more = Moments.of(np.array(self._fresh[index]).reshape(-1, self._embedding.width))
        self._moments[index] = more.plus(self._moments[index]) if index in self._moments else more
        self._fresh[index] = []
        return self._moments[index]


def _placed(weights: Any) -> Any:
    return jax.device_put(weights, parallel.replicated(parallel.local_mesh()))


def _dino_views(image: Picture) -> UInt8[np.ndarray, "views 224 224 3"]:
    """Resize as DINOv2's own preprocessing does: 8-bit pictures, with Pillow's bicubic filter."""
    levels = np.rint((image + 1) * 127.5).astype(np.uint8)
    pictures = [levels] if image.shape[-1] == 3 else np.moveaxis(levels, -1, 0)
    resized = (
        Image.fromarray(one).resize((dino.SIDE, dino.SIDE), Image.Resampling.BICUBIC) for one in pictures
    )
    return np.stack([np.asarray(one.convert("RGB")) for one in resized])


def _inception_views(image: Picture) -> Float[np.ndarray, "views 299 299 3"]:
    with jax.default_matmul_precision("highest"):
        return np.ascontiguousarray(_resized_for_inception(image))


@jax.jit
def _resized_for_inception(image: Float[Array, "h w c"]) -> Float[Array, "views 299 299 3"]:
    """Jitted separately, so that a new image size does not recompile the network."""
    return inception.resize(as_rgb(image[None]))


_inception_features = jax.jit(inception.features)


@functools.partial(jax.jit, static_argnums=0)
def _dino_features(spec: dino.DinoSpec, params: Params, images: Array) -> Float[Array, "n width"]:
    return bind(spec, params)(images)


@jax.jit
def _lpips_of_samples(
    weights: Any, outputs: Float[Array, "n samples h w c"], targets: Float[Array, "n h w c"]
) -> Float[Array, " n"]:
    return jax.vmap(functools.partial(lpips, weights), (1, None))(outputs, targets).mean(0)
