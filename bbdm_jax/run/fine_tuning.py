"""What a fine-tuned run takes from the model that it starts from: settings, normalisation and weights."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from bbdm_jax.config.schema import KEYS, Settings
from bbdm_jax.data import identity
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.data.survey import Survey
from bbdm_jax.errors import UserError, log
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.networks.params import Params, digest, joined, separated
from bbdm_jax.run import calibration
from bbdm_jax.run.exported import open_trained
from bbdm_jax.run.workdir import Run

_MODEL = ("process", "bridge.", "diffusion.", "model.", "vqgan.", "data.depth", "data.task", "data.labels")
"""Keys that the weights belong to."""
_KEPT = (
    *("data.orientation", "data.flip", "data.upscale", "sample."),
    *("train.loss", "train.perceptual", "optimizer.name", "optimizer.learning_rate", "optimizer.beta"),
)
"""Keys that the first model's run supplies, unless they are set."""
_PATCH = ("data.size", "data.fit", "data.patch")
_FREE = ("vqgan.cache", "vqgan.checkpoint", "vqgan.finetune")
_SIDES, _CHECKED_PAIRS = ("source", "target"), 32


class Origin(NamedTuple):
    """The first model. `weights` are those of one model for each of the new run's, joined if several."""

    run: Run
    step: int
    weights: Params
    codec: CodecWeights

    @classmethod
    def of(cls, settings: Settings) -> "Origin":
        run = open_trained(settings.train.init)
        if run.method.is_distilled:
            raise UserError(f"{run.path} is distilled. Give --init its teacher, and distil the result.")
        chosen, count = calibration.weights_of(run, "auto"), max(settings.train.folds, 1)
        models = separated(chosen.weights)
        if len(models) > count:
            log.warning(
                f"{run.path} has {len(models)} models, and only {count} of them is fine-tuned. For all, add "
                f"--config.train.folds={len(models)}."
            )
        models = list(itertools.islice(itertools.cycle(models), count))
        return cls(run, chosen.step, joined(models) if count > 1 else models[0], run.codec_weights())

    def statistics(self, settings: Settings) -> Params:
        """Its own, for each side whose normalisation is kept."""
        renewed = tuple(side for side in _SIDES if settings[f"data.{side}_scale"] != "auto")
        return {name: row for name, row in self.codec.statistics.items() if not name.startswith(renewed)}


def begun(settings: Settings, stored: Run | None) -> tuple[Settings, Origin | None]:
    """The settings with what a fine-tuned run inherits; and its first model, unless it resumes."""
    if stored and (init := stored.settings.train.init):
        return inherited(settings.changed({"train.init": settings.train.init or init}), stored.settings), None
    if stored or not settings.train.init:
        return settings, None
    taken = inherited(settings, (origin := Origin.of(settings)).run.settings)
    chosen = (name for name, one in KEYS.items() if name.startswith(_KEPT) and one.auto is None)
    if said := [f"{name}={taken[name]}" for name in chosen if taken[name] != settings[name]]:
        log.info(f"As in {origin.run.path}: {', '.join(said)}.")
    return taken, origin


def inherited(settings: Settings, earlier: Settings) -> Settings:
    """With `earlier`'s values for the keys that are at their defaults. A key of the model must agree."""
    unset = {name for name, one in KEYS.items() if settings[name] == one.default}
    taken = [name for name in unset if name.startswith(_MODEL + _KEPT) and name not in _FREE]
    taken += _PATCH if unset.issuperset(_PATCH) else ()
    values = {name: earlier[name] for name in taken}
    if not earlier.data.upscale_factors:  # Finer targets are still noticed.
        values.pop("data.upscale", None)
    if earlier.vqgan.used:
        values["vqgan.checkpoint"] = (
            earlier.vqgan.checkpoint if earlier.train.init == settings.train.init else settings.train.init
        )
    settings = settings.changed(values)
    fixed = (name for name in KEYS if name.startswith(_MODEL) and name not in _FREE)
    if differing := [name for name in fixed if settings[name] != earlier[name]]:
        raise UserError(
            "Fine-tuning keeps the model that it starts from, which has other settings:\n"
            + "".join(f"  {name}: {earlier[name]!r} there, {settings[name]!r} now\n" for name in differing)
            + "Leave those out, and any --config that sets them."
        )
    if settings.vqgan.finetune or (settings.vqgan.used and not earlier.vqgan.used):
        raise UserError("Fine-tuning keeps the model's VQGAN, or its lack of one. Leave the vqgan keys out.")
    return settings


def require_same_kind(origin: Run, dataset: Dataset) -> None:
    data = origin.settings.data
    if (data.is_3d or data.depth > 1) and not dataset.volumes:
        raise UserError(
            f"{origin.path} looks across slices, but these pairs are not volumes. Train a new model."
        )


def normalised_alike(origin: Run, settings: Settings, data: Survey) -> tuple[Settings, Survey]:
    """The survey with the first model's normalisation, for each side whose scale is not set.

    The new targets may reach beyond that range, and then outputs are not clipped to it.
    """
    domains: dict[str, Any] = {}
    for side in _SIDES:
        old, new = getattr(origin, side), getattr(data, side)
        if old.channels != new.channels:
            raise UserError(
                f"{origin.path} has {side}s of {old.channels} channel(s), and these have {new.channels}. "
                f"Pick the same ones with data.{side}_channels, or train a new model."
            )
        if settings[f"data.{side}_scale"] == "auto":
            names = ("low", "high", "usual_low", "usual_high", "levels")
            domains[side] = dataclasses.replace(new, **{name: getattr(old, name) for name in names})
    if "target" in domains and not _lies_within(data.target, origin.target):
        settings = settings.changed({"sample.clip": False})
    return settings, data._replace(**domains)


def check_ranges(examples: Examples) -> None:
    """Refuses pairs that the kept normalisation would put far out of range."""
    indices = np.linspace(0, len(examples) - 1, min(_CHECKED_PAIRS, len(examples))).astype(int)
    for side, images in examples.stacked(indices).items():
        domain = examples.domains[side]
        if mismatch := domain.range_mismatch(images := images[..., : domain.channels]):
            message = (
                f"A new {side} {mismatch} the first model's range ({domain}). To normalise these pairs "
                f"afresh, add --config.data.{side}_scale=dataset, or scan for arbitrary units."
            )
            if domain.is_far_out(images[~np.isnan(images[..., 0])]):
                raise UserError(message)
            log.warning(message)


def record_of(origin: Origin, dataset: Dataset) -> dict[str, Any]:
    """Where the run came from, with no name or path.

    `pairs` are hashes of some that earlier models trained on. They are `complete` if each of those kept any.
    """
    earlier = origin.run.record.get("init", {"pairs": [], "complete": True})
    own = identity.Sample(**origin.run.read("pairs")).known if origin.run.has("pairs") else []
    hashes = sorted({*own, *earlier["pairs"]})
    seen = [identity.overlaps(hashes, pairs) for pairs in (dataset.train, dataset.test)]
    if seen[1]:
        log.warning(
            f"{origin.run.path} has trained on pairs of the {dataset.test_split} split, which flatters its "
            "scores."
        )
    if not own:
        log.warning(
            f"{origin.run.path} keeps no record of its pairs. Scores and the interval's guarantee hold only "
            "if it never saw these patients or scenes."
        )
    facts = {"weights": digest("", origin.weights), "step": origin.step, "shares_pairs": seen[0]}
    return facts | {"complete": bool(own) and earlier["complete"], "pairs": hashes}


def _lies_within(new: Domain, old: Domain) -> bool:
    is_inside = np.all(np.less_equal(old.low, new.low) & np.less_equal(new.high, old.high))
    return bool(is_inside) and new.levels == old.levels
