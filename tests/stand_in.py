"""A stand-in for the model, for tests of the way from files to files."""

import dataclasses
import zlib

import numpy as np
from etils import epath

from bbdm_jax.config.schema import DataSettings, Settings
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.survey import survey
from bbdm_jax.errors import UserError
from bbdm_jax.run.planner import plan_patch
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.sample import translate_files


class Fake:
    """Returns the source, plus noise drawn from the seed, the name and the sample."""

    default_steps, batch_size, identity, calibration, is_3d = 10, 2, "weights", None, False
    familiarity, checkpoint = None, "latest"

    def __init__(self, spec=None, source=None, target=None, noise=0.0, batches=None):
        spec = spec or DataSettings(size="8x12", fit="resize")
        self.run = Run(
            epath.Path("no run"),
            Settings(data=spec),
            source or Domain.eight_bit(),
            target or Domain.eight_bit(),
        )
        self.noise, self.batches, self.seen = noise, batches, []

    def check_steps(self, steps):
        if steps is not None and steps < 1:
            raise UserError("steps out of range")
        return steps or self.default_steps

    def has_samples(self, steps):
        return True

    def translate(self, sources, ids, *, steps, seed, samples, eta, origin):
        names = [image.name for image in ids]
        if len(self.seen) == self.batches:
            raise KeyboardInterrupt
        self.seen.append(names)
        rngs = [np.random.default_rng([seed, zlib.crc32(name.encode())]) for name in names]
        noise = np.stack([rng.normal(size=(samples, *sources.shape[1:])) for rng in rngs])
        return (sources[:, None] + self.noise * noise).astype(np.float32)

    def trajectory(self, source, name, **sampling):
        return np.stack([source * k for k in (-1, 0, 1)])


def surveyed(dataset, spec):
    """The spec with its size and fit planned, and both domains."""
    found = survey(dataset, spec)
    return plan_patch(spec, found), found.source, found.target


def fitted(source, target=None, **keys):
    """With the size and the scaling that training would choose for these files."""
    spec = DataSettings(source=str(source), target=str(target or source), **keys)
    spec, *domains = surveyed(open_dataset(spec), spec)
    return Fake(dataclasses.replace(spec, depth=1), *domains)


def copied(source, output, model=None, **options):
    """Sends files through a model that changes nothing, and gives the output folder."""
    result = translate_files(model or fitted(source), input=source, output=output, **options)
    assert result.written and not result.failures, result.failures
    return output


def upscaled_copy(source, output, factors=(2, 1.5, 3)):
    model = fitted(source, fit="crop", source_scale="dataset", orientation="stored", spacing="none")
    model.run = model.run.configured({"data.upscale": factors})
    return copied(source, output, model)


def paired(source, target, **keys):
    """The first pair that training would read."""
    return open_dataset(DataSettings(source=str(source), target=str(target), holdout=0, **keys)).train.read(0)
