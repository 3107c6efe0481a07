"""`train.minutes`, on a clock that only training steps move."""

import types

import pytest
from command import bbdm
from linear import linear_network
from tiny import TINY_VQGAN, logged, tiny_config, write_pairs

from bbdm_jax import train
from bbdm_jax.networks.params import equal
from bbdm_jax.run.workdir import Run
from bbdm_jax.training import stage

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Each step takes `step` seconds, and compiling it 5."""
    clock = types.SimpleNamespace(now=0.0, step=1.0, compiled=0, monotonic=lambda: clock.now)

    def slowed(*arguments, make=stage.make_step):
        def step(*inputs):
            clock.now += clock.step + (waits.pop() if waits else 0)
            return real(*inputs)

        real, waits, clock.compiled = make(*arguments), [5], clock.compiled + 1
        return step

    monkeypatch.setattr(stage, "make_step", slowed)
    for module in ("training.budget", "workflows.budget", "workflows.train"):
        monkeypatch.setattr(f"bbdm_jax.{module}.time", clock)
    with linear_network():
        yield clock


@pytest.fixture
def data(tmp_path):
    return write_pairs(tmp_path / "data")


def steps(workdir="run"):
    run = Run.open(workdir)
    assert logged(run.path)[-1]["step"] == run.settings.train.steps
    return run.settings.train.steps


@pytest.mark.parametrize("seconds", [0.5, 2])
def test_it_fills_the_time_and_trains_as_those_steps_do(data, clock, seconds):
    clock.step = seconds
    train(tiny_config(data, {"train.minutes": 2, "train.log_every": 1}), "run")
    assert 110 < clock.now <= 120 and clock.compiled == 1
    train(tiny_config(data, {"train.steps": steps()}), "same")
    assert equal(*(Run.open(name).trained_weights()[1] for name in ("run", "same")))
    assert logged(Run.open("run").path)[-1]["learning_rate"] == pytest.approx(0.02 / steps(), rel=0.01)


def test_the_steps_are_decided_once_for_each_budget(data, clock, capsys):
    train(config := tiny_config(data, {"train.minutes": 1}), "run")
    first, clock.step = steps(), 0.5
    train(config, "run")
    bbdm("train", "--workdir=run")
    assert steps() == first and f"came to train.steps={first}" in capsys.readouterr().err
    clock.now = 0
    bbdm("train", "--workdir=run", "--config.train.minutes=0.5")
    assert 20 < clock.now <= 30 and steps() > first + 30
    bbdm("train", "--workdir=run", "--config.train.steps=100")
    assert steps() == 100 and not Run.open("run").settings.train.minutes


def test_an_interrupted_run_keeps_its_steps(data, clock, monkeypatch):
    config = tiny_config(data, {"train.minutes": 1, "train.checkpoint_every": 10})
    with monkeypatch.context() as patch, pytest.raises(LookupError):
        patch.setattr("bbdm_jax.training.loop._agreed_stop", lambda signals: [0][clock.now > 30])
        train(config, "run")
    decided, clock.step = Run.open("run").settings.train.steps, 0.1
    assert logged(Run.open("run").path)[-1]["step"] < decided
    train(config, "run")
    assert steps() == decided


def test_a_vqgan_leaves_most_of_the_time_to_the_bridge_and_then_stays(data, clock):
    train(tiny_config(data, TINY_VQGAN, {"train.minutes": 2}), "run")
    own = Run.open("run").settings.vqgan.steps
    assert logged(Run.open("run").path / "vqgan")[-1]["step"] == own
    assert 25 < own < 48 < steps() and 110 < clock.now <= 120
    train(tiny_config(data, TINY_VQGAN, {"train.minutes": 0.5}), "run")
    assert Run.open("run").settings.vqgan.steps == own


def test_a_budget_that_compiling_uses_up_is_warned_of(data, caplog):
    train(tiny_config(data, {"train.minutes": 0.1}), "run")
    assert steps() == 10 and "no time to learn" in caplog.text
