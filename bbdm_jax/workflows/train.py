"""`train`: from a config to a trained run."""

import functools
import time
from collections.abc import Callable

import jax
from etils import epath
from ml_collections import ConfigDict

from bbdm_jax.config.schema import Settings
from bbdm_jax.data import pipeline, statistics
from bbdm_jax.errors import log
from bbdm_jax.evaluation.check import check_data, check_vqgan
from bbdm_jax.networks.params import count, shapes
from bbdm_jax.run import planner
from bbdm_jax.run.leftovers import move_leftovers
from bbdm_jax.run.lock import sole_trainer
from bbdm_jax.run.memory import require_training_fits
from bbdm_jax.run.workdir import Run, require_vacant
from bbdm_jax.system import parallel, tuning
from bbdm_jax.system.locations import locate
from bbdm_jax.training import latents, previews, stages
from bbdm_jax.training.loop import fit
from bbdm_jax.training.stage import Preview, Stage
from bbdm_jax.training.vqgan_task import without_discriminator
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.budget import budgeted
from bbdm_jax.workflows.calibrate import calibrate, calibration_steps
from bbdm_jax.workflows.setup import Setup, resolve

_VALIDATION_PATCHES = 512


@tuning.tuned()
def train(config: ConfigDict | Settings, workdir: epath.PathLike, *, profile: bool = False) -> None:
    """Train the run that `config` describes in `workdir`, or resume it.

    With `profile`, a trace of a few early steps is written beside the TensorBoard events.
    Raises UserError for bad input, and KeyboardInterrupt after saving when a signal stops it.
    """
    workdir, began = epath.Path(locate(workdir)), time.monotonic()
    with parallel.failing_together():
        if not Run.exists(workdir):
            require_vacant(workdir, "--workdir")
    with sole_trainer(workdir):
        with parallel.failing_together():
            setup = resolve(Settings.of(config), workdir)
            require_training_fits(setup.run)
        run = setup.run
        with parallel.failing_together():
            if parallel.is_lead():
                _begin(setup)
        if run.vqgan:
            run = _provide_vqgan(setup, profile, began)
            if run.settings.vqgan.only:
                log.info(f"Other runs can use this VQGAN with --config.vqgan.checkpoint={run.path}")
                return
            sources = latents.cached_sources(run, setup.examples, setup.validation)
        else:
            sources = _images(setup)
        translator = functools.cache(lambda: _translator(run))
        preview, shown = _translations(setup, translator), run.settings.train.previews
        preview_steps = previews.cost_in_steps(run, setup.shown) if shown else 0

        def stage_of(run: Run) -> Stage:
            return stages.unet_stage(
                run, *sources, preview=preview, preview_steps=preview_steps, profile=profile
            )

        run, stage = budgeted(
            run, "train.steps", stage_of, began, calibration_steps(setup) + preview_steps * setup.calibrates
        )
        fit(stage)
        last = "0*"
        with parallel.failing_together():
            if parallel.is_lead() and run.method.has_interval:
                calibrate(setup, translator())
                if shown and setup.calibrates:
                    previews.save_translations(run, setup.shown, translator(), last := "calibrated")
    if shown:
        sheets = (run.path / "previews").glob(f"{last}.png")
        log.info(f"Look at the outputs: {max(sheets, default=run.path)}")


def _begin(setup: Setup) -> None:
    """`run.json` is written first, since it is what makes the folder a run's."""
    run = setup.run
    move_leftovers(run, setup.resumed, setup.pretrained)
    run.save()
    run.save_manifest(setup.dataset.manifest)
    run.write("pairs", setup.sample._asdict())
    check_data(setup.dataset, setup.examples, run.path / "previews" / "data.png")
    if run.method.statistics and not run.vqgan and not (setup.resumed and run.has("statistics")):
        run.write("statistics", statistics.of_pixels(setup.examples))
    _describe(setup)


def _provide_vqgan(setup: Setup, profile: bool, began: float) -> Run:
    """Train or import the run's VQGAN, unless it holds one. A time budget changes the run."""
    run, settings = setup.run, setup.run.settings.vqgan
    held = all(parallel.gather_objects(run.has("vqgan"))) and not setup.pretrained
    may_continue = settings.trained_here and settings.only  # No bridge depends on it, so it may still change.
    if held and not may_continue:
        return run
    weights = setup.pretrained or {}
    if settings.trained_here:
        preview = previews.round_trips(run, setup.shown) if run.settings.train.previews else None

        def stage_of(run: Run) -> Stage:
            return stages.vqgan_stage(
                run, *_images(setup), setup.pretrained, preview=preview, profile=profile
            )

        run, stage = budgeted(run, "vqgan.steps", stage_of, began)
        weights = without_discriminator(fit(stage))
    with parallel.failing_together():
        if parallel.is_lead():
            check_vqgan(run.method.codec, weights, setup.examples)
            (run.path / "statistics.npz").unlink(missing_ok=True)
            run.write("vqgan", weights)
    return run


def _images(setup: Setup) -> tuple[pipeline.Source, pipeline.Source]:
    validation = pipeline.image_source(setup.validation)
    if setup.run.settings.data.is_3d:  # There is a patch for each slice, so they overlap.
        validation = pipeline.thinned(validation, _VALIDATION_PATCHES)
    return pipeline.image_source(setup.examples), validation


def _translator(run: Run) -> Translator:
    """A translator with no weights yet. Previews, calibration and `bbdm sample` share its programs."""
    translator = Translator(run, {}, run.codec_weights())
    return translator.with_full_batches() if run.method.has_interval else translator


def _translations(setup: Setup, translator: Callable[[], Translator]) -> Preview | None:
    run = setup.run
    if not run.settings.train.previews:
        return None
    return lambda weights, step: previews.save_translations(
        run, setup.shown, translator().with_weights(weights), f"{step:07d}"
    )


def _describe(setup: Setup) -> None:
    run, settings, method = setup.run, setup.run.settings, setup.run.method
    space = f"the latents of an f{run.vqgan.factor} VQGAN" if run.vqgan else "pixels"
    source = f"{method.depth} slices of the source" if method.depth > 1 else "the source"
    if setup.validation.indices:
        log.info(
            f"{len(setup.validation):,} training pairs are the validation and calibration set, so that the "
            f"{setup.dataset.test_split} split decides nothing. data.calibration=0 trains on them too."
        )
    if not settings.vqgan.only:
        networks, loss = method.description
        conditioned = "not conditioned" if settings.model.source == "none" else "conditioned"
        log.info(
            f"Model: {networks} of {count(shapes(method.networks)):,} parameters, {conditioned} on {source}, "
            f"in {space}; data.size={settings.data.size}, data.fit={settings.data.fit}."
        )
        if settings.data.is_3d:
            log.info(planner.described(settings))
        perceptual = f"and {method.perceptual:g} x LPIPS" if method.perceptual else "alone"
        log.info(f"Method: {method.title.lower()}, trained on {loss} {perceptual}.")
        for key in method.unused_keys:
            log.warning(f"{key} has no effect on this bridge. To use it, add --config.bridge.start=source.")
    log.info(
        f"Training in {run.path}: batches of {settings.train.batch_size} in {method.codec.dtype} on "
        f"{parallel.global_mesh().size} {jax.default_backend()} device(s)."
    )
