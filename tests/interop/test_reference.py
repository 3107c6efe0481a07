"""Converted checkpoints against what the original's own code computed from them."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bbdm_jax import config as configs
from bbdm_jax.bridge import gaussians, objectives, sampler
from bbdm_jax.bridge.schedule import grid
from bbdm_jax.config.schema import Settings
from bbdm_jax.interop.vqgan import load_vqgan
from bbdm_jax.interop.weights import original_names, our_layout
from bbdm_jax.methods.choice import method_of
from bbdm_jax.methods.codec import vqgan_of
from bbdm_jax.networks.params import bind, shapes
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.convert import convert


def compute(run, weights, params, given):
    model, bridge = run.method, run.method.bridge
    encoded = model.encode({}, weights, given["source_image"])
    target = model.codec.encode(weights.vqgan, given["target_image"])
    m = model.position(given["t"], np.zeros((1, 1, 1, 1)))
    x_t = gaussians.marginal(target, encoded.source, m, bridge.variance).draw(given["noise"])
    objective = objectives.objective(bridge, x_t, target, encoded.source, given["noise"], m)
    prediction = model.network_output(model.network(params, encoded), x_t, given["t"], encoded.source)

    indices = grid(bridge.steps, run.settings.sample.steps, run.settings.sample.grid)
    denoise = functools.partial(model.denoise, model.network(params, encoded), source=encoded.source)
    with jax.ensure_compile_time_eval():
        plan = sampler.plan(bridge, indices, run.settings.sample.eta)
    states = sampler.trajectory(
        plan, jax.jit(denoise), encoded.source, lambda k: given["sample_noise"][k - 1]
    )
    trajectory = jnp.stack(list(states))
    both = jnp.concatenate([trajectory[-1], target])
    sample_image, target_decoded = jnp.split(
        model.codec.decode_target(weights, both, given["target_image"].shape[1:]), 2
    )
    results = {
        "source": encoded.source,
        "target": target,
        "x_t": x_t,
        "objective": objective,
        "prediction": prediction,
        "loss": objectives.distance(run.settings.train.loss, prediction, objective).mean(),
        "timesteps": indices,
        "trajectory": trajectory,
        "sample_image": sample_image,
    }
    if run.vqgan:
        results |= {
            "target_codes": bind(run.vqgan, weights.vqgan).nearest(target),
            "target_decoded": target_decoded,
        }
    return results


@pytest.mark.parametrize("name", ["tiny-latent", "tiny-pixel"])
def test_every_array_is_reproduced(shared, tmp_path, name):
    folder = shared / "reference" / name
    convert(folder / "model.pth", folder / "config.yaml", tmp_path)
    run, expected = Run.open(tmp_path), dict(np.load(folder / "expected.npz"))
    given = {key: expected.pop(key) for key in ("source_image", "target_image", "t", "noise", "sample_noise")}
    results = jax.jit(functools.partial(compute, run))(run.codec_weights(), run.read("initial"), given)
    assert results.keys() == expected.keys()
    for key, values in expected.items():
        tolerance = 1e-4 * np.abs(values).max() if values.dtype.kind == "f" else 0
        np.testing.assert_allclose(results[key], values, rtol=0, atol=tolerance, err_msg=key)


def test_a_lightning_checkpoint_gives_the_same_vqgan(shared, tmp_path):
    folder = shared / "reference/tiny-latent"
    convert(folder / "model.pth", folder / "config.yaml", tmp_path)
    np.testing.assert_equal(load_vqgan(str(folder / "vqgan.ckpt"), None), load_vqgan(str(tmp_path), None))


def test_sampling_grids(shared):
    grids = json.loads((shared / "reference/timesteps.json").read_text())
    assert {steps: grid(1000, int(steps), "original").tolist() for steps in grids} == grids


@pytest.mark.parametrize(
    ("layout", "preset"),
    [
        ("f4", "celebamask_f4"),
        ("f8", "celebamask_f8"),
        ("f16", "celebamask_f16"),
        ("pixel", "original_pixel"),
    ],
)
def test_every_full_size_tensor_maps_to_one_of_ours(shared, layout, preset):
    rows = (
        line.split("\t") for line in (shared / f"reference/layouts/{layout}.tsv").read_text().splitlines()
    )
    theirs = {name: tuple(map(int, shape.split("x"))) for name, shape in rows if "." in name}
    config = Settings.of(configs.load(preset))
    vqgan = vqgan_of(config, 3) if config.vqgan.used else None
    networks = {"": method_of(config, 3, 3, vqgan).networks} | ({"vqgan.": vqgan} if vqgan else {})
    for prefix, spec in networks.items():
        names = original_names(spec)
        for name, leaf in shapes(spec).items():
            tensor = np.broadcast_to(0, theirs.pop(prefix + names[name]))
            assert our_layout(name, tensor, leaf.ndim).shape == leaf.shape, name
    assert not theirs
