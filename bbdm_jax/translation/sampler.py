"""Runs a method's sampler on any number of images of any size. All values are in the model's range.

Images of the training size stay on the devices from the first step to the last. Others stay on the host, with
one state and one noise field each. Only the network's calls are tiled, so tiles agree at every step.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bbdm_jax.bridge.noise import ImageId, Noise
from bbdm_jax.bridge.sampler import Plan, trajectory
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.networks import params
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import as_multiplied
from bbdm_jax.run.memory import require_translation_fits
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.translation import tiling
from bbdm_jax.translation.programs import Programs

Sources = Float[np.ndarray, "n *space c"]
"""Images [n, h, w, c], or for a 3-D method volumes [n, d, h, w, c]."""


class Sampler:
    """Holds a run's weights on the devices, and samples with them.

    It empties the dictionaries of weights that it is given, so that none is in memory twice. A cell is the
    block of pixels that tiles are aligned to, with the sides of `Method.alignment`.

    Attributes:
        model: which of several models' weights it uses.
        full_batches: compile the networks for `batch_size` rows, even if the first call has fewer.
        slice_correlation, drift: a legacy run's, as in `Calibration`.
    """

    model, full_batches, slice_correlation, drift = 0, False, 0.0, 0.0

    def __init__(self, run: Run, weights: Params, codec: CodecWeights) -> None:
        self.run, self._method, self._size = run, run.method, run.method.patch
        vqgan = params.count(params.shapes(run.vqgan)) if run.vqgan else 0
        self._mesh = parallel.translation_mesh(params.count(params.shapes(self._method.networks)) + vqgan)
        self._programs = Programs(run, self._mesh)
        self.batch_size, self._cell = self._programs.network_rows, self._method.alignment
        self._tile = tuple(math.ceil(side / cell) for side, cell in zip(self._size, self._cell, strict=True))
        self._strides = tiling.strides_of(self._tile, self._cell)
        self._compiled_rows: dict[Any, int] = {}
        self._codec = CodecWeights(*map(self._moved, codec))
        self.set_weights(weights)

    def set_weights(self, weights: Params) -> None:
        self._models = params.separated(self._moved(weights))

    @property
    def model_count(self) -> int:
        return len(self._models)

    @property
    def _weights(self) -> Params:
        return self._models[self.model]

    @property
    def tile_and_stride(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The size of a tile and the step between tiles, in pixels."""
        return self._pixels(self._tile), self._pixels(self._strides)

    def encoded(self, sources: Sources) -> Any:
        """What `Method.encode` makes of the sources, for a method in pixels."""
        return _cropped(self._encode(self._padded(sources)), sources)

    def samples(
        self,
        sources: Sources,
        ids: Sequence[ImageId],
        plan: Plan,
        seed: int,
        numbers: range,
        origin: tuple[int, ...] = (),
        states: Sequence[int] = (),
    ) -> Float[np.ndarray, "n numbers*states *space k"]:
        """These samples of each source, decoded; or else these `states` of each. State 0 is the start.

        `origin` is where the sources start, if they are a region of a larger image.
        """
        tiled, padded = sources.shape[1:-1] != self._size, self._padded(sources)
        origin = tuple(n // self._method.codec.factor for n in origin)
        encoded, states, outputs = self._encode(padded), states or [len(plan.indices)], []
        together = max(self.batch_size // len(sources) * self.full_batches, 1) if tiled else len(numbers)
        for first in range(0, len(numbers), together):
            ks = numbers[first : first + together]
            noises = [Noise(seed, one, k, self.slice_correlation, origin) for k in ks for one in ids]
            (endpoint, context), own = _repeated((self._method.start(padded, encoded), encoded), len(ks))
            found = self._states(
                plan, states, endpoint, context, noises, self._cells(padded) if tiled else None
            )
            for state, x in zip(states, found, strict=True):
                x = self._method.finish(x, own, noises, self.drift if state else 0.0)
                outputs += np.split(_cropped(self._decode(x, padded), sources), len(ks))
        return np.stack(outputs, 1)

    def round_trip(self, targets: Float[np.ndarray, "n h w k"]) -> Float[np.ndarray, "n h w k"]:
        """Targets through the VQGAN and back: the best that a latent model can do."""
        padded = self._padded(targets)
        return _cropped(self._apply(self._programs.round_trip, [self._codec.vqgan], padded, padded), targets)

    def _states(
        self,
        plan: Plan,
        chosen: Sequence[int],
        endpoint: np.ndarray,
        context: Any,
        noises: list[Noise],
        cells: tuple[int, ...] | None,
    ) -> Iterator[np.ndarray]:
        """The chosen states of each trajectory. `cells` is the grid to tile, or None for whole images."""
        program, shared = self._programs.predict, (self._weights, self._codec.statistics)

        def states(call: Callable[..., Any], endpoint: Any, context: Any, own: list[Noise]) -> Iterator[Any]:
            noise = self._method.noise(own, endpoint.shape[1:], len(plan.indices), tiled=bool(cells))
            every = trajectory(
                plan, lambda x, index: call(index, x, context, next(noise.network)), endpoint, noise.state
            )
            return (x for k, x in enumerate(every) if k in chosen)

        def in_tiles(index: Any, *images: Any) -> np.ndarray:
            return self._in_tiles(program, [*shared, index], images, cells or (), self._strides)

        def whole(index: Any, *images: Any) -> jax.Array:
            return program(*shared, index, *self._placed(images))

        def of_batch(rows: np.ndarray) -> list[jax.Array]:
            own_endpoint, own_context = self._placed(jax.tree.map(lambda x: x[rows], (endpoint, context)))
            return list(states(whole, own_endpoint, own_context, [noises[row] for row in rows]))

        if cells or not len(plan.indices):
            return states(in_tiles, endpoint, context, noises)
        return iter(self._in_batches(program, of_batch, len(noises)))

    def _encode(self, padded: Sources) -> Any:
        return self._apply(self._programs.encode, [self._weights, self._codec], padded, padded)

    def _decode(self, x: np.ndarray, padded: Sources) -> np.ndarray:
        if not self.run.vqgan:
            return x
        size = self._size if padded.shape[1:3] == self._size else self.tile_and_stride[0]
        return self._apply(self._programs.decode((*size, self.run.target.channels)), [self._codec], x, padded)

    def _apply(self, program: Any, shared: list[Any], images: np.ndarray, padded: Sources) -> Any:
        """A program on images that cover `padded`: whole if that has the training size, else in tiles.

        It takes each slice by itself, so its tiles need share none.
        """
        if padded.shape[1:-1] == self._size:
            return self._on_rows(program, shared, images)
        return self._in_tiles(
            program, shared, [images], self._cells(padded), self._tile[:-2] + self._strides[-2:]
        )

    def _in_tiles(
        self,
        program: Any,
        shared: list[Any],
        images: Sequence[Any],
        cells: Sequence[int],
        strides: Sequence[int],
    ) -> Any:
        predictor = functools.partial(self._on_rows, program, shared)
        return tiling.sliding_window(predictor, images, cells, self._tile, 4 * self.batch_size, strides)

    def _on_rows(self, program: Any, shared: list[Any], *arrays: Any) -> Any:
        def of_batch(rows: np.ndarray) -> Any:
            return program(*shared, *self._placed(jax.tree.map(lambda x: x[rows], arrays)))

        return self._in_batches(program, of_batch, len(arrays[0]))

    def _in_batches(self, program: Any, of_batch: Callable[[np.ndarray], Any], count: int) -> Any:
        """Joins `of_batch(row indices)` over `count` rows. Batches are padded to the compiled size."""
        is_network = program is self._programs.predict or not self.run.vqgan
        most = self.batch_size if is_network else min(self.batch_size, self._programs.vqgan_rows)
        requested = most if is_network and self.full_batches else min(count, most)
        needed = math.ceil(requested / self._mesh.size) * self._mesh.size
        if needed > self._compiled_rows.get(program, 0):
            require_translation_fits(self.run, needed, self._mesh, unet=is_network)
            self._compiled_rows[program] = needed
        size, done = self._compiled_rows[program], []
        running: collections.deque[Any] = collections.deque()
        for first in range(0, count, size):
            running.append(of_batch(np.minimum(np.arange(first, first + size), count - 1)))
            if len(running) > 1:  # One batch stays queued, so the devices never wait for the host.
                done.append(jax.device_get(running.popleft()))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *done, jax.device_get(running[0]))

    def _placed(self, arrays: Any) -> Any:
        return jax.device_put(arrays, parallel.by_rows(self._mesh))

    def _moved(self, weights: Params) -> Params:
        """Moves the weights from their dictionary to the devices one by one, so that none is held twice."""
        moved: Params = {}
        for name in list(weights):
            cast = as_multiplied({name: weights.pop(name)}, self._method.codec.dtype)
            moved |= parallel.place(cast, parallel.replicated(self._mesh))
        return moved

    def _cells(self, images: Sources) -> tuple[int, ...]:
        """The size in cells, which is at least one tile's."""
        sides = zip(images.shape[1:-1], self._cell, self._tile, strict=True)
        return tuple(max(math.ceil(side / cell), tile) for side, cell, tile in sides)

    def _pixels(self, cells: Iterable[int]) -> tuple[int, ...]:
        return tuple(map(operator.mul, cells, self._cell))

    def _padded(self, images: Sources) -> Sources:
        """Images that are to be tiled, mirrored out to whole cells."""
        if (size := images.shape[1:-1]) == self._size:
            return images
        padding = [(0, n - side) for n, side in zip(self._pixels(self._cells(images)), size, strict=True)]
        return np.pad(images, [(0, 0), *padding, (0, 0)], mode="symmetric")


def _repeated(images: Any, times: int) -> Any:
    return images if times == 1 else jax.tree.map(lambda x: np.concatenate([x] * times), images)


def _cropped(images: Any, like: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[:, *map(slice, like.shape[1:-1])], images)
