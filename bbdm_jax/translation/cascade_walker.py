"""Running a bridge that starts from an estimate. The host draws the noise, so slices can share theirs."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bbdm_jax.bridge import sampler
from bbdm_jax.model import CodecWeights
from bbdm_jax.networks.params import Params
from bbdm_jax.processes.cascade import Guess
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation.noise import Noise, fields
from bbdm_jax.translation.walker import Sources, Walker

_LEAST_CELLS = 4  # Along a tile's side, or tiles could not overlap by a quarter.
_DRIFT_SPACING = 32


class CascadeWalker(Walker):
    """`likeness` and `drift` are a `Calibration`'s."""

    likeness, drift = 0.0, 0.0

    def __init__(self, run: Run, weights: Params, codec: CodecWeights) -> None:
        super().__init__(run, weights, codec)
        # Tiles that pool the same noise in the same blocks draw alike, so blending them loses no spread.
        self._cell = math.gcd(self._model.unet.stride, *self._size)
        while self._cell % 2 == 0 and min(self._size) < _LEAST_CELLS * self._cell:
            self._cell //= 2
        self._tile = self._size[0] // self._cell, self._size[1] // self._cell

    def guess(self, sources: Sources) -> Guess:
        """The value is as it is written: within the training range, if the run clips."""
        guess = self._cut(self._guess(self._framed(sources)), sources)
        return guess._replace(value=self._clipped(guess.value))

    def samples(
        self,
        sources: Sources,
        names: Sequence[str],
        plan: sampler.Plan,
        seed: int,
        count: int,
        origin: tuple[int, ...] = (),
    ) -> Float[np.ndarray, "n count h w k"]:
        framed = self._framed(sources)
        guess, outputs = self._guess(framed), []
        together = max(self.batch_size // len(sources), 1) if self.full_batches else 1  # In place of padding.
        for first in range(0, count, together):
            ks = range(first, min(first + together, count))
            noises = [Noise(seed, name, k, self.likeness, origin) for k in ks for name in names]
            given, guessed = _repeated((framed, guess), len(ks))
            (end,) = collections.deque(self._walk(given, guessed, plan, noises), maxlen=1)
            outputs += np.split(self._cut(self._picture(guessed, end, noises), sources), len(ks))
        return np.stack(outputs, 1)

    def states(
        self, source: Float[np.ndarray, "h w c"], name: str, plan: sampler.Plan, seed: int, chosen: list[int]
    ) -> Float[np.ndarray, "frames h w k"]:
        framed, noises = self._framed(source[None]), [Noise(seed, name, 0, self.likeness)]
        guess = self._guess(framed)
        walk = enumerate(self._walk(framed, guess, plan, noises), 1)
        frames = [self._clipped(guess.value)] * (0 in chosen)
        frames += [self._picture(guess, x, noises) for k, x in walk if k in chosen]
        return self._cut(np.concatenate(frames), source[None])

    def _walk(self, sources: Sources, guess: Guess, plan: sampler.Plan, noises: list[Noise]) -> Iterator[Any]:
        """The residual after every step. Tiles are blended at each, so they agree."""
        x = zero = np.zeros_like(guess.value)

        def field(number: int) -> np.ndarray:
            return fields(noises, number, zero.shape[1:])

        for k, index in enumerate(plan.indices):
            step = jax.tree.map(lambda weights, k=k: weights[k], plan.steps)
            drawn = self._apply(
                self._programs.draw,
                (self._weights, self._codec.statistics, index),
                x,
                sources,
                guess,
                field(2 * k + 1),
            )
            x = step(x, drawn, zero, field(2 * k + 2) if step.noise else zero)
            yield x

    def _picture(self, guess: Guess, x: np.ndarray, noises: list[Noise]) -> np.ndarray:
        picture, cleans = guess.plus(x), self._model.cascade.cleans
        spacing = max(self._size) if cleans else _DRIFT_SPACING  # Anything finer blotches a photograph.
        drift = self.drift * guess.scale * np.stack([one.smooth(0, x.shape[1:3], spacing) for one in noises])
        return self._clipped(picture + (_eased(drift, picture) if cleans else drift))

    def _guess(self, sources: Sources) -> Guess:
        return self._apply(self._programs.guess, (self._weights, self._codec.statistics), sources)

    def _apply(self, program: Callable[..., Any], shared: tuple[Any, ...], *images: Any) -> Any:
        """A program on framed images: whole if they have the training size, else in tiles."""
        _, height, width, _ = images[0].shape
        if (height, width) == self._size:
            return self._batched(program, shared, *images)
        cells = height // self._cell, width // self._cell
        return self._map_tiles(lambda tiles: self._batched(program, shared, *tiles), images, cells)

    def _framed(self, sources: Sources) -> Sources:
        return self._padded(sources)[0]

    def _cut(self, framed: Any, sources: Sources) -> Any:
        return jax.tree.map(lambda x: x[:, : sources.shape[1], : sources.shape[2]], framed)

    def _clipped(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, -1, 1) if self._model.process.clips else x


def _repeated(images: Any, times: int) -> Any:
    return images if times == 1 else jax.tree.map(lambda x: np.concatenate([x] * times), images)


def _eased(change: Float[np.ndarray, "*shape"], picture: Float[np.ndarray, "*shape"]) -> np.ndarray:
    """The change, lessened as it nears black or white, so that it wipes out no detail."""
    room = np.maximum(1 - np.sign(change) * picture, 1e-6)
    return room * np.tanh(change / room)
