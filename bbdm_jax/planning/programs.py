"""The programs that training and sampling run, with shapes in place of data and weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from etils import epath
from jax import ShapeDtypeStruct
from jax.sharding import Mesh
from ml_collections import ConfigDict

from bbdm_jax import config as configs
from bbdm_jax import parallel, specs
from bbdm_jax.bridge import sampler, schedule
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.data.pipeline import image_source
from bbdm_jax.data.shapes import Shapes
from bbdm_jax.data.spec import parse_size
from bbdm_jax.networks.params import Params, shapes
from bbdm_jax.run import Run
from bbdm_jax.training import latents, stages
from bbdm_jax.training.setup import Setup, batch_size
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.step import make_step, new_state, state_shardings
from bbdm_jax.translation.programs import Programs, for_inference


@dataclass(frozen=True)
class Program:
    """A jitted function and its abstract arguments. Its one main loop runs `repeats` times."""

    name: str
    function: Any
    arguments: tuple[Any, ...]
    images: int
    repeats: int = 1


class _WeightlessRun(Run):
    """Answers every request for weights with their shapes."""

    def has(self, name: str) -> bool:
        return True

    def read(self, name: str) -> Params:
        model = self.model
        if name != "statistics":
            return shapes(self.vqgan if self.vqgan and name == "vqgan" else model.unet)
        return {
            f"{side}_{moment}": _floats(model.codec.latent_channels(domain.channels))
            for side, domain in (("source", self.source), ("target", self.target))
            for moment in ("mean", "std")
        }


def weightless_run(config: ConfigDict, channels: tuple[int, int], mesh: Mesh, platform: str) -> Run:
    """The run that training would make of `config`, whose data.size is known, on these devices."""
    specs.validate(config)
    vqgan = specs.vqgan_spec(config, max(channels)) if specs.is_latent(config) else None
    factor = vqgan.factor if vqgan else 1
    chosen = specs.choose_unet(config, parse_size(config.data.size), factor, channels[1], platform)
    chosen |= {"train.batch_size": batch_size(config, mesh.size), "train.previews": False}
    if config.precision == "auto":
        chosen["precision"] = "float32" if platform == "cpu" else "bfloat16"
    source, target = map(Domain.eight_bit, channels)
    return _WeightlessRun(epath.Path(config.name), configs.override(config, chosen), source, target, vqgan)


def training_programs(run: Run, mesh: Mesh) -> Iterator[Program]:
    """The step of each stage that the run trains. The VQGAN's is that of its last, costliest phase."""
    config, nothing = run.config, Shapes("none", 0)
    examples = Examples(nothing, run.data, run.source, run.target)
    setup = Setup(run, Dataset(nothing, nothing, nothing, "no pairs", "none"), examples, examples)
    size = (config.train.batch_size, *parse_size(config.data.size))
    if run.vqgan and (config.vqgan.finetune or not config.vqgan.checkpoint):
        batch = {"image": _floats(*size, run.vqgan.channels)}
        yield _step("train_vqgan", stages.vqgan_stage(setup, run.vqgan), batch, mesh)
    if config.vqgan.only:
        return
    batch = {"source": _floats(*size, run.source.channels), "target": _floats(*size, run.target.channels)}
    if run.vqgan:
        cached = jax.eval_shape(latents.cached_arrays(run), run.read("vqgan"), batch)
        batch = cached if "source" in cached else cached | {"source_image": batch["source"]}
    source = image_source(examples)
    yield _step("train", stages.bridge_stage(setup, source, source), batch, mesh)


def _step(name: str, stage: Stage, batch: Any, mesh: Mesh) -> Program:
    task, spec = stage.task, stage.spec
    state = jax.eval_shape(lambda params: new_state(task, spec, params), stage.initial())
    shardings = state_shardings(state, spec, mesh)
    arguments = (
        jax.tree.map(_on, state, shardings),
        _all_on(stage.frozen, parallel.replicated(mesh)),
        _all_on(batch, parallel.by_rows(mesh)),
    )
    step = make_step(task, spec, mesh, shardings, late=task.late_start is not None)
    return Program(name, step, arguments, stage.batch_size, spec.accumulate)


def sampling_programs(run: Run, mesh: Mesh, platform: str) -> Iterator[Program]:
    """Encoding, the walk and decoding. Devices sample apart, so a mesh of one stands for any."""
    config, model, size = run.config, run.model, parse_size(run.config.data.size)
    if config.vqgan.only:
        return
    rows = parallel.rows_for_each_device(size[0] * size[1] // model.codec.factor**2, platform) * mesh.size
    programs, codec = Programs(model, mesh), run.codec_weights()
    weights, vqgan = jax.eval_shape(
        lambda *both: [for_inference(one, model.codec.dtype) for one in both], shapes(model.unet), codec.vqgan
    )
    codec, images = codec._replace(vqgan=vqgan), _floats(rows, *size, run.source.channels)
    encoded = jax.eval_shape(model.encode_source, codec, images)
    steps = config.sample.steps
    grid = schedule.grid(model.bridge.steps, steps, config.sample.grid)
    plan = jax.eval_shape(lambda: sampler.plan(model.bridge, grid))

    def program(
        name: str, function: Callable[..., Any], shared: Any, split: Any, repeats: int = 1
    ) -> Program:
        arguments = _all_on(shared, parallel.replicated(mesh)) + _all_on(split, parallel.by_rows(mesh))
        return Program(name, function, arguments, jax.tree.leaves(split)[0].shape[0], repeats)

    def fewer(latents_or_images: ShapeDtypeStruct) -> ShapeDtypeStruct:
        """The VQGAN takes smaller batches than the U-Net does."""
        count = parallel.rows_for_each_device(size[0] * size[1], platform) * mesh.size
        return _floats(count, *latents_or_images.shape[1:])

    if run.vqgan:
        yield program("encode", programs.encode, (codec,), (fewer(images),))
    yield program(
        "sample", programs.walk, (weights, plan), (encoded, ShapeDtypeStruct((rows, 2), "u4")), steps
    )
    if run.vqgan:
        yield program(
            "decode", programs.decode((*size, run.target.channels)), (codec,), (fewer(encoded.source),)
        )


def _floats(*shape: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape, np.float32)


def _on(array: Any, sharding: Any) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)


def _all_on(tree: Any, sharding: Any) -> Any:
    return jax.tree.map(lambda array: _on(array, sharding), tree)
