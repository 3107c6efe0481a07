"""`Translator`: a trained run, ready to turn sources into targets."""

import collections
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from etils import epath
from jaxtyping import Float

from bbdm_jax.bridge import sampler
from bbdm_jax.config.rules import validate
from bbdm_jax.data.examples import prepare_source
from bbdm_jax.errors import UserError
from bbdm_jax.model import CodecWeights
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.system.locations import locate
from bbdm_jax.translation import tiling
from bbdm_jax.translation.programs import Programs, for_inference, noise_key


class Translator:
    """Translates on this host's devices. The public part is `load`, calling it, and `default_steps`."""

    def __init__(
        self, run: Run, weights: Params, codec: CodecWeights, identity: str = "", *, consume: bool = False
    ) -> None:
        """With `consume`, the dictionaries of weights are emptied, so that none is in memory twice."""
        self.run, self.identity = run, identity
        self._model, self._mesh = run.model, parallel.local_mesh()
        self.default_steps: int = self._model.process.calls(run.settings.sample.steps)
        self._size = run.settings.data.shape
        self._programs, self._plans = Programs(run, self._mesh), functools.cache(self._model.process.plan)
        self._tile, self.batch_size = self._programs.tile, self._programs.latent_rows
        self._rows: dict[Any, int] = {}
        self._weights, vqgan, statistics = (
            self._moved(arrays if consume else dict(arrays)) for arrays in (weights, *codec)
        )
        self._codec = CodecWeights(vqgan, statistics)

    @classmethod
    def load(
        cls, workdir: epath.PathLike, checkpoint: str = "latest", precision: str | None = None
    ) -> "Translator":
        """The run in `workdir`, at its `latest` or `best` checkpoint, in the run's precision or another."""
        run = Run.open(locate(workdir))
        if precision:
            run = run.configured({"precision": precision})
        validate(run.settings)
        _, weights = run.trained_weights(checkpoint)
        codec = run.codec_weights()
        identity = digest(_description(run), weights, *codec)
        return cls(run, weights, codec, identity, consume=True)

    def __call__(
        self,
        images: Any,
        steps: int | None = None,
        seed: int = 0,
        *,
        samples: int | None = None,
        names: Sequence[str] | None = None,
        eta: float | None = None,
    ) -> np.ndarray:
        """Translate source images, given and returned in the units and number types of the training files.

        Args:
            images: one image [H, W] or [H, W, C], or a batch [N, H, W, C] or list of them.
            steps: network calls; by default the run's `sample.steps`.
            seed: with an image's name and the sample's index, it decides the noise.
            samples: if given, this many outputs for each image, on a new axis before the height.
            names: one for each image. A file's stem gives what `bbdm sample` gives for that file.
                By default an image is named by its pixels.
            eta: 1 draws fresh noise at each step, 0 only at the first. By default, as the run says.

        Returns:
            [H, W, C] for one image, and [N, H, W, C] for a batch.
        """
        single = _is_one_image(images, self.run.source.channels)
        batch = [np.asarray(image) for image in ([images] if single else images)]
        if not batch or (names is not None and len(names) != len(batch)):
            raise UserError(
                f"There are {len(batch)} images. Give at least one, and one name for each or none."
            )
        data, domain = self.run.settings.data, self.run.source
        sources = [prepare_source(image, f"image {i}", data, domain) for i, image in enumerate(batch)]
        if len({source.shape for source in sources}) > 1:
            raise UserError(
                "A crop model answers at each image's own size. Give images of one size in each call."
            )
        names = names or [hashlib.sha256(source.tobytes()).hexdigest() for source in sources]
        count = 1 if samples is None else samples
        outputs = self.translate(np.stack(sources), names, steps=steps, seed=seed, samples=count, eta=eta)
        outputs = self.run.target.from_model(outputs[:, 0] if samples is None else outputs)
        return outputs[0] if single else outputs

    def with_weights(self, weights: Params) -> "Translator":
        """Swap the U-Net's weights, keeping what is compiled."""
        self._weights = self._moved(dict(weights))
        return self

    def check_steps(self, steps: int | None) -> int:
        """The network calls that it makes when asked for `steps`."""
        steps, most = self.default_steps if steps is None else steps, self.run.settings.bridge.steps
        if not isinstance(steps, int | np.integer) or not 1 <= steps <= most:
            raise UserError(f"steps is {steps}, but this model takes a whole number from 1 to {most}.")
        return self._model.process.calls(int(steps))

    def translate(
        self,
        sources: Float[np.ndarray, "n h w c"],
        names: Sequence[str],
        *,
        steps: int | None = None,
        seed: int = 0,
        samples: int = 1,
        eta: float | None = None,
    ) -> Float[np.ndarray, "n samples h w k"]:
        """In the model's range. Each source is encoded once, however many samples it gets."""
        if samples < 1:
            raise UserError(f"samples is {samples}. Ask for at least 1.")
        if samples > 1 and not self._model.process.draws:
            return self.translate(sources, names, steps=steps, eta=eta).repeat(samples, 1)
        plan = self._plan(steps, eta)
        keys = np.array([[noise_key(seed, name, k) for k in range(samples)] for name in names])
        if sources.shape[1:3] != self._size:
            return np.stack(
                [self._tiled(s, plan, k, [len(plan.indices)]) for s, k in zip(sources, keys, strict=True)]
            )
        encoded = jax.tree.map(lambda rows: rows.repeat(samples, 0), self._encode(sources))
        ends = self._batched(self._programs.walk, (self._weights, plan), encoded, keys.reshape(-1, 2))
        outputs = self._decode(ends, self._size)
        return outputs.reshape(len(sources), samples, *outputs.shape[1:])

    def trajectory(
        self,
        source: Float[np.ndarray, "h w c"],
        name: str,
        *,
        steps: int | None = None,
        seed: int = 0,
        frames: int = 10,
        eta: float | None = None,
    ) -> Float[np.ndarray, "frames h w k"]:
        """Evenly chosen states of the walk to sample 0, decoded, from its start to its end."""
        plan, keys = self._plan(steps, eta), noise_key(seed, name, 0)[None]
        chosen = np.unique(np.linspace(0, len(plan.indices), max(frames, 2)).round().astype(int))
        if source.shape[:2] != self._size:
            return self._tiled(source, plan, keys, chosen.tolist())
        states = self._batched(self._programs.states, (self._weights, plan), self._encode(source[None]), keys)
        return self._decode(states[0, chosen], self._size)

    def round_trip(self, targets: Float[np.ndarray, "n h w k"]) -> Float[np.ndarray, "n h w k"]:
        """Targets through the VQGAN and back: the best that a latent model can do."""

        def trip(images: np.ndarray) -> np.ndarray:
            return self._batched(self._programs.round_trip, (self._codec.vqgan,), images)

        if targets.shape[1:3] == self._size:
            return trip(targets)
        height, width = targets.shape[1:3]
        return np.stack([self._map_tiles(trip, *self._padded(target))[:height, :width] for target in targets])

    def _plan(self, steps: int | None, eta: float | None) -> sampler.Plan:
        steps = self.check_steps(steps)
        if eta is not None and not 0 <= eta <= 1:
            raise UserError(f"eta is {eta}. Give a number from 0 to 1.")
        return jax.device_get(self._plans(steps, None if eta is None else float(eta)))

    def _moved(self, weights: Params) -> Params:
        """Take the weights out of their dictionary one by one, and put them on the devices."""
        moved: Params = {}
        for name in list(weights):
            cast = for_inference({name: weights.pop(name)}, self._model.codec.dtype)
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
        on_latents = program in (self._programs.walk, self._programs.denoise)
        most = self.batch_size if on_latents else min(self.batch_size, self._programs.image_rows)
        needed = math.ceil(min(count, most) / devices) * devices
        rows = self._rows[program] = max(self._rows.get(program, 0), needed)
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

    def _padded(self, image: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
        """An image mirrored out to at least one tile and to whole latents, and its size in latents."""
        factor = self._model.codec.factor
        rows, columns = (max(math.ceil(image.shape[axis] / factor), self._tile[axis]) for axis in (0, 1))
        padding = ((0, rows * factor - image.shape[0]), (0, columns * factor - image.shape[1]), (0, 0))
        return np.pad(image, padding, mode="symmetric"), (rows, columns)

    def _map_tiles(self, function: Callable[[Any], Any], images: Any, cells: tuple[int, int]) -> Any:
        return tiling.map_tiles(function, images, cells, self._tile, 4 * self.batch_size)

    def _tiled(
        self, source: np.ndarray, plan: sampler.Plan, keys: np.ndarray, chosen: list[int]
    ) -> np.ndarray:
        """The `chosen` states of each key's walk, decoded."""
        padded, cells = self._padded(source)
        encoded = self._map_tiles(self._encode, padded, cells)
        decode = functools.partial(self._decode, size=tuple(n * self._model.codec.factor for n in self._tile))

        def denoise(x: np.ndarray, index: Any) -> np.ndarray:
            shared = (self._weights, index)
            return self._map_tiles(
                lambda t: self._batched(self._programs.denoise, shared, *t), (x, encoded), cells
            )

        def decoded() -> Iterator[np.ndarray]:
            for key in keys:
                for k, x in enumerate(tiling.walk(plan, denoise, encoded.source, key)):
                    if k in chosen:
                        image = self._map_tiles(decode, x, cells) if self.run.vqgan else x
                        yield image[: source.shape[0], : source.shape[1]]

        return np.stack(list(decoded()))


def _description(run: Run) -> str:
    """What decides the outputs beside the weights. Output folders hold its hash, so its form is fixed."""
    model, process, sample = run.model, run.model.process, dict(sorted(vars(run.settings.sample).items()))
    return (
        f"(Model(bridge={process.bridge}, unet={model.unet}, codec={model.codec}, "
        f"source_input={model.source_input!r}, clip={process.clips}), {sample})"
    )


def _is_one_image(images: Any, channels: int) -> bool:
    """Three axes are one image, unless they can only be a batch of one-channel images."""
    if isinstance(images, list | tuple):
        return False
    shape = np.shape(images)
    return len(shape) < 3 or (len(shape) == 3 and (channels > 1 or shape[-1] <= 4))
