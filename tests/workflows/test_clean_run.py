"""The default recipe for whole colour pictures: a shape on white, whose shade the source does not tell."""

import numpy as np
import pytest
from command import bbdm
from PIL import Image
from tiny import tiny_config

import bbdm_jax
from bbdm_jax import Translator, UserError
from bbdm_jax.workflows.setup import resolve

pytestmark = pytest.mark.optimised

RECIPE = {"bridge.start": "auto", "data.calibration": 0.1, "sample.steps": 0}
DARKEST, LIGHTEST = 30, 190


def pair(seed):
    """The source, the target, and where the shape is."""
    rng, inside = np.random.default_rng(seed), np.zeros((8, 8), bool)
    inside[rng.integers(3) : rng.integers(6, 9), rng.integers(3) : rng.integers(6, 9)] = True
    colour = rng.integers(DARKEST, LIGHTEST) + np.array([20, 0, -20])
    return *(np.where(inside[..., None], x, 255).astype(np.uint8) for x in ([0] * 3, colour)), inside


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for split, seeds in (("train", range(600)), ("val", range(1000, 1004))):
        (folder / split).mkdir()
        for seed in seeds:
            Image.fromarray(np.hstack(pair(seed)[:2])).save(folder / split / f"{seed}.png")
    return folder


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    changes = {"model.width": 16, "train.steps": 1200, "train.checkpoint_every": 1200}
    bbdm_jax.train(tiny_config(data, RECIPE, changes), workdir := tmp_path_factory.mktemp("run"))
    return workdir


def test_each_sample_has_one_shade_and_the_shades_vary_as_the_targets_do(run):
    source, _, inside = pair(2000)
    samples = Translator.load(run)(source, samples=40)
    shades = samples[:, inside, 1]
    assert shades.mean(1).std() == pytest.approx((LIGHTEST - DARKEST) / 12**0.5, rel=0.3)
    assert shades.std(1).mean() < 15
    assert (samples[:, ~inside] == 255).mean() > 0.99


def test_nothing_is_added_to_its_samples(run):
    source, translator = pair(2000)[0], Translator.load(run)
    calibrated = translator(source, samples=4)
    np.testing.assert_array_equal(calibrated, translator.calibrate(None)(source, samples=4))


def test_an_earlier_runs_added_field_does_not_burn_out(run):
    source, _, inside = pair(2000)
    translator = Translator.load(run)
    measured = translator.calibration
    plain, varied = (
        translator.calibrate(measured._replace(drift=drift))(source, samples=40)[:, inside, 1]
        for drift in (0.0, 1.5)
    )
    assert varied.mean(1).std() > 1.3 * plain.mean(1).std()
    assert plain.std(1).mean() < 6
    assert np.isin(varied, (0, 255)).mean() < 0.03


def test_its_spread_is_not_passed_off_as_doubt_about_details(run, tmp_path, capsys):
    bbdm("sample", f"--workdir={run}", "--samples=2", "--summary", f"--output={tmp_path}")
    assert "bridge.finish=noisy" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "chosen"),
    [
        ({}, ("estimate", "clean", "never", 4)),
        ({"data.fit": "crop"}, ("estimate", "noisy", "early", 3)),
        ({"data.fit": "crop", "data.flip": False}, ("estimate", "noisy", "never", 3)),
        ({"data.fit": "crop", "vqgan.enabled": True}, ("source", "noisy", "never", 20)),
        ({"bridge.finish": "noisy", "data.turns": "early"}, ("estimate", "noisy", "early", 3)),
        ({"bridge.objective": "grad"}, ("source", "noisy", "never", 20)),
    ],
)
def test_what_is_chosen_for_colour_pictures(data, tmp_path, changes, chosen):
    settings = resolve(tiny_config(data, RECIPE, changes), tmp_path).run.settings
    keys = ("bridge.start", "bridge.finish", "data.turns", "sample.steps")
    assert tuple(settings[key] for key in keys) == chosen


@pytest.mark.parametrize("change", ["data.fit=crop", "bridge.start=source", "process=diffusion"])
def test_a_clean_finish_is_refused_where_it_would_do_nothing_or_harm(data, tmp_path, change):
    with pytest.raises(UserError, match=f"clean does not go with {change}"):
        resolve(tiny_config(data, RECIPE, dict([change.split("=")]), {"bridge.finish": "clean"}), tmp_path)


def test_a_key_without_effect_is_pointed_out(data, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("bbdm_jax.workflows.train.fit", lambda stage: None)
    monkeypatch.setattr("bbdm_jax.workflows.train.calibrate", lambda *arguments: None)
    bbdm_jax.train(tiny_config(data, RECIPE, {"train.loss": "l1"}), tmp_path)
    assert "train.loss has no effect" in caplog.text and "carry_above" not in caplog.text
