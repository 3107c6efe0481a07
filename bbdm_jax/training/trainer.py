"""`train`: from a config to a trained run."""

import logging

import jax
from etils import epath
from ml_collections import ConfigDict

from bbdm_jax import parallel
from bbdm_jax.data import pipeline
from bbdm_jax.evaluation.check import check_data, check_vqgan
from bbdm_jax.locations import locate
from bbdm_jax.networks.params import count, shapes
from bbdm_jax.run import Run, require_vacant
from bbdm_jax.training import latents, stages
from bbdm_jax.training.leftovers import set_aside_leftovers
from bbdm_jax.training.lock import sole_trainer
from bbdm_jax.training.loop import fit
from bbdm_jax.training.setup import Setup, resolve
from bbdm_jax.training.vqgan_task import without_discriminator

log = logging.getLogger("bbdm")


def train(config: ConfigDict, workdir: epath.PathLike, *, profile: bool = False) -> None:
    """Train the run that `config` describes in `workdir`, or carry on with it.

    With `profile`, a trace of a few early steps is written beside the TensorBoard events.
    Raises UserError for a mistake, and KeyboardInterrupt once a signal to stop has been honoured.
    """
    workdir = epath.Path(locate(workdir))
    with parallel.failing_together():
        if not Run.exists(workdir):
            require_vacant(workdir, "--workdir")
    with sole_trainer(workdir):
        with parallel.failing_together():
            setup = resolve(config, workdir)
        run = setup.run
        with parallel.failing_together():
            if parallel.is_lead():
                _begin(setup)
        if run.vqgan:
            _provide_vqgan(setup, profile)
            if run.config.vqgan.only:
                log.info(f"Other runs can use this VQGAN with --config.vqgan.checkpoint={run.path}")
                return
            sources = latents.cached_sources(setup)
        else:
            sources = pipeline.image_source(setup.examples), pipeline.image_source(setup.validation)
        fit(stages.bridge_stage(setup, *sources, profile=profile))
    if run.config.train.previews:
        log.info(f"Look at the outputs: {max((run.path / 'previews').glob('0*.png'), default=run.path)}")


def _begin(setup: Setup) -> None:
    """The manifest is written first: it is what makes the folder a run's."""
    run = setup.run
    assert setup.sample
    set_aside_leftovers(setup)
    run.save()
    run.write("pairs", setup.sample._asdict())
    check_data(setup.dataset, setup.examples, run.path / "previews" / "data.png")
    _describe(setup)


def _provide_vqgan(setup: Setup, profile: bool) -> None:
    """Train or import the run's VQGAN, unless it holds one."""
    run, settings = setup.run, setup.run.config.vqgan
    assert run.vqgan
    trains = settings.finetune or not settings.checkpoint
    held = all(parallel.gather_objects(run.has("vqgan"))) and not setup.pretrained
    may_go_on = trains and settings.only  # No bridge depends on it, so more steps can still change it.
    if held and not may_go_on:
        return
    weights = setup.pretrained or {}
    if trains:
        weights = without_discriminator(fit(stages.vqgan_stage(setup, run.vqgan, profile)))
    with parallel.failing_together():
        if parallel.is_lead():
            check_vqgan(run.model.codec, weights, setup.examples)
            (run.path / "statistics.npz").unlink(missing_ok=True)
            run.write("vqgan", weights)


def _describe(setup: Setup) -> None:
    run, config, model = setup.run, setup.run.config, setup.run.model
    space = f"the latents of an f{run.vqgan.factor} VQGAN" if run.vqgan else "pixels"
    sees = "does not see" if model.source_input == "none" else "sees"
    if not config.vqgan.only:
        log.info(
            f"Model: a U-Net of {count(shapes(model.unet)):,} parameters that {sees} the source, in {space}; "
            f"data.size={config.data.size}, data.fit={config.data.fit}."
        )
    log.info(
        f"Training in {run.path}: batches of {config.train.batch_size} in {model.codec.dtype} on "
        f"{parallel.global_mesh().size} {jax.default_backend()} device(s)."
    )
