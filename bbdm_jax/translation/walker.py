"""Running a model's programs over any number of images of any size. All is in the model's range."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, UInt32

from bbdm_jax.bridge import sampler
from bbdm_jax.model import CodecWeights
from bbdm_jax.networks import params
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import as_multiplied
from bbdm_jax.run.memory import require_translation_fits
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.translation import tiling
from bbdm_jax.translation.noise import noise_key
from bbdm_jax.translation.programs import Programs

Sources = Float[np.ndarray, "n h w c"]


def _mesh_for(run: Run) -> Mesh:
    vqgan = params.count(params.shapes(run.vqgan)) if run.vqgan else 0
    return parallel.translation_mesh(params.count(params.shapes(run.model.unet)) + vqgan)


class Walker:
    """It empties the dictionaries of weights that it is given.

    With `full_batches`, the U-Net's programs are compiled for `batch_size` rows, however few there are.
    """

    full_batches = False

    def __init__(self, run: Run, weights: Params, codec: CodecWeights) -> None:
        self.run, self._model, self._mesh = run, run.model, _mesh_for(run)
        self._size, self._programs = run.settings.data.shape, Programs(run, self._mesh)
        self.batch_size = self._programs.latent_rows
        self._cell, self._tile = self._model.codec.factor, self._programs.tile
        self._rows: dict[Any, int] = {}
        self._weights, self._codec = self._moved(weights), CodecWeights(*map(self._moved, codec))

    def take(self, weights: Params) -> None:
        self._weights = self._moved(weights)

    @property
    def tile_and_stride(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """In pixels."""
        strides = tuple(tiling.stride_of(n) * self._cell for n in self._tile)
        return tuple(n * self._cell for n in self._tile), strides

    def samples(
        self,
        sources: Sources,
        names: Sequence[str],
        plan: sampler.Plan,
        seed: int,
        count: int,
        origin: tuple[int, ...] = (),
    ) -> Float[np.ndarray, "n count h w k"]:
        """Each source is encoded once, however many samples it gets. `origin` is where a region starts."""
        keys = np.array([[noise_key(seed, name, k) for k in range(count)] for name in names])
        if sources.shape[1:3] != self._size:
            return self._tiled(sources, plan, keys, [len(plan.indices)], origin)
        encoded = jax.tree.map(lambda rows: rows.repeat(count, 0), self._encode(sources))
        ends = self._batched(self._programs.walk, (self._weights, plan), encoded, keys.reshape(-1, 2))
        outputs = self._decode(ends, self._size)
        return outputs.reshape(len(sources), count, *outputs.shape[1:])

    def states(
        self, source: Float[np.ndarray, "h w c"], name: str, plan: sampler.Plan, seed: int, chosen: list[int]
    ) -> Float[np.ndarray, "frames h w k"]:
        """The `chosen` states of the walk to sample 0, decoded. State 0 is its start."""
        keys = noise_key(seed, name, 0)[None]
        if source.shape[:2] != self._size:
            return self._tiled(source[None], plan, keys[None], chosen)[0]
        states = self._batched(self._programs.states, (self._weights, plan), self._encode(source[None]), keys)
        return self._decode(states[0, chosen], self._size)

    def round_trip(self, targets: Float[np.ndarray, "n h w k"]) -> Float[np.ndarray, "n h w k"]:
        """Targets through the VQGAN and back: the best that a latent model can do."""

        def trip(images: np.ndarray) -> np.ndarray:
            return self._batched(self._programs.round_trip, (self._codec.vqgan,), images)

        if targets.shape[1:3] == self._size:
            return trip(targets)
        height, width = targets.shape[1:3]
        return self._map_tiles(trip, *self._padded(targets))[:, :height, :width]

    def _moved(self, weights: Params) -> Params:
        """Take the weights out of their dictionary one by one, and put them on the devices."""
        moved: Params = {}
        for name in list(weights):
            cast = as_multiplied({name: weights.pop(name)}, self._model.codec.dtype)
            moved |= parallel.place(cast, parallel.replicated(self._mesh))
        return moved

    def _encode(self, sources: np.ndarray) -> Any:
        return self._batched(self._programs.encode, (self._codec,), sources)

    def _decode(self, latents: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        if not self.run.vqgan:
            return latents
        return self._batched(
            self._programs.decode((*size, self.run.target.channels)), (self._codec,), latents
        )

    def _batched(self, program: Callable[..., Any], shared: tuple[Any, ...], *arrays: Any) -> Any:
        """Run a program over any number of rows. Short batches are padded to the size already compiled."""
        count, devices = len(jax.tree.leaves(arrays)[0]), self._mesh.size
        on_latents = program in self._programs.on_latents
        most = self.batch_size if on_latents else min(self.batch_size, self._programs.image_rows)
        wanted = most if on_latents and self.full_batches else min(count, most)
        needed = math.ceil(wanted / devices) * devices
        if needed > self._rows.get(program, 0):
            calls_unet = on_latents or program is self._programs.states
            require_translation_fits(self.run, needed, self._mesh, unet=calls_unet)
            self._rows[program] = needed
        rows = self._rows[program]
        running: collections.deque[Any] = collections.deque()
        done = []
        for first in range(0, count, rows):
            chosen = np.minimum(np.arange(first, first + rows), count - 1)
            running.append(program(*shared, *jax.tree.map(lambda x, chosen=chosen: x[chosen], arrays)))
            if len(running) > 1:  # One batch stays queued, so the devices never wait for the host.
                done.append(jax.device_get(running.popleft()))
        return jax.tree.map(
            lambda *parts: np.concatenate(parts)[:count], *done, *jax.device_get(list(running))
        )

    def _padded(self, images: Sources) -> tuple[Sources, tuple[int, int]]:
        """Images mirrored out to at least one tile and to whole cells, and their size in cells."""
        factor, size = self._cell, images.shape[1:3]
        rows, columns = (max(math.ceil(size[axis] / factor), self._tile[axis]) for axis in (0, 1))
        padding = ((0, 0), (0, rows * factor - size[0]), (0, columns * factor - size[1]), (0, 0))
        return np.pad(images, padding, mode="symmetric"), (rows, columns)

    def _map_tiles(self, function: Callable[[Any], Any], images: Any, cells: tuple[int, int]) -> Any:
        return tiling.map_tiles(function, images, cells, self._tile, 4 * self.batch_size)

    def _tiled(
        self,
        sources: Sources,
        plan: sampler.Plan,
        keys: UInt32[np.ndarray, "n count 2"],
        chosen: list[int],
        origin: tuple[int, ...] = (),
    ) -> np.ndarray:
        """The `chosen` states of each key's walk, decoded, along the second axis."""
        padded, cells = self._padded(sources)
        corner = tuple(n // self._cell for n in origin)
        encoded = self._map_tiles(self._encode, padded, cells)
        decode = functools.partial(self._decode, size=tuple(n * self._cell for n in self._tile))

        def denoise(x: np.ndarray, index: Any) -> np.ndarray:
            shared = (self._weights, index)
            return self._map_tiles(
                lambda t: self._batched(self._programs.denoise, shared, *t), (x, encoded), cells
            )

        def decoded() -> Iterator[np.ndarray]:
            for one_each in keys.swapaxes(0, 1):
                for k, x in enumerate(tiling.walk(plan, denoise, encoded.source, one_each, corner)):
                    if k in chosen:
                        images = self._map_tiles(decode, x, cells) if self.run.vqgan else x
                        yield images[:, : sources.shape[1], : sources.shape[2]]

        return np.stack(list(decoded()), 1)
