"""What `precision` asks of an accelerator, read from the programs lowered for one."""

import dataclasses
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from etils import epath
from subprocesses import TINY

from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.choice import dtype_of, method_of
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.networks import layers
from bbdm_jax.networks.kernels import library
from bbdm_jax.networks.params import initial
from bbdm_jax.networks.precision import as_multiplied
from bbdm_jax.run.resuming import resumed
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import cores, parallel
from bbdm_jax.training.stages import planned_steps
from bbdm_jax.translation.programs import Programs
from bbdm_jax.workflows.plan import weightless_run

EVERY_LOSS = {"optimizer.name": "muon", "vqgan.perceptual": 0.5, "vqgan.adversarial": 0.1}
RUNS = {
    "latent": EVERY_LOSS | {"model.source": "rescaler"},
    "student": {"vqgan.enabled": False, "distill.enabled": True, "bridge.start": "source"},
    "estimate": {"vqgan.enabled": False},
    "volumes": {"vqgan.enabled": False, "data.size": 16, "data.patch": "4x16x16", "model.patch": 2},
}
INPAINTING = {"data.task": "inpainting", "vqgan.checkpoint": "not-here.ckpt", "distill.enabled": True}


@pytest.fixture(autouse=True)
def without_cpu_kernels(monkeypatch):
    """These programs are traced on a CPU, which stands in for the accelerator."""
    monkeypatch.setattr(library, "is_loaded", lambda: False)


def accelerated(changes):
    config = Settings().changed(TINY | changes)
    return weightless_run(config, (1, 3), 1, "gpu")


def products(run, platforms):
    """For each program, its lowered convolutions and matrix products."""
    mesh, found = parallel.local_mesh(), {}
    for program in (*planned_steps(run, mesh), *Programs(run, mesh).planned()):
        traced = program.function.trace(*program.arguments)
        text = "".join(traced.lower(lowering_platforms=(platform,)).as_text() for platform in platforms)
        found[program.name] = re.findall(r"stablehlo\.(?:convolution|dot_general).*", text)
        assert found[program.name]
    return found


def is_exact(product):
    return product.count("HIGHEST") == 2 and "bf16" not in product


@pytest.mark.parametrize("kind", RUNS)
def test_float32_programs_hold_no_product_of_reduced_precision(kind):
    found = products(accelerated(RUNS[kind] | {"precision": "float32"}), ["tpu", "cuda"])
    assert len(found) == {"latent": 5, "student": 2, "estimate": 3, "volumes": 3}[kind]
    for name, lines in found.items():
        assert not [line for line in lines if not is_exact(line)], name


@pytest.mark.parametrize(
    ("more", "programs"),
    [
        ({}, "train_vqgan train encode sample decode"),
        (INPAINTING, "train encode sample decode"),
        ({"vqgan.enabled": False, "model.source": "concat", "train.perceptual": 0}, "train estimate sample"),
    ],
)
def test_in_bfloat16_only_the_layers_at_the_ends_are_exact(more, programs):
    changes = {"model.source": "rescaler", "model.width": 16, "vqgan.width": 16}
    found = products(accelerated(changes | more), ["cuda"])
    assert list(found) == programs.split()
    for name, lines in found.items():
        convolutions = [line for line in lines if "convolution" in line]
        # The hidden layers have 16 channels or more on both sides; images and latents have fewer.
        hidden = [min(map(int, re.findall(r"x(\d+)xb?f\d+>", line))) >= 16 for line in convolutions]
        assert any(hidden) and not all(hidden), name
        assert all("xf32>" not in line for line, inner in zip(convolutions, hidden, strict=True) if inner)
        assert all(is_exact(line) for line in lines if "xf32>" in line and "bf16" not in line), name


def with_gpus(monkeypatch, *capabilities):
    gpus = [SimpleNamespace(platform="gpu", compute_capability=one) for one in capabilities]
    monkeypatch.setattr(jax, "devices", lambda: gpus)


@pytest.mark.parametrize(
    ("capabilities", "dtype"),
    [
        (["7.0"], "float32"),
        (["7.5"], "float32"),
        (["9.0", "7.5"], "float32"),
        (["8.0"], "bfloat16"),
        (["12.0"], "bfloat16"),
        (["gfx90a"], "bfloat16"),
    ],
)
def test_auto_is_bfloat16_from_ampere_on(monkeypatch, capabilities, dtype):
    with_gpus(monkeypatch, *capabilities)
    assert dtype_of(Settings(), "gpu") == dtype


@pytest.mark.parametrize(("capability", "reduced"), [("7.5", False), ("8.0", True)])
def test_before_ampere_the_default_programs_hold_no_bfloat16_product(monkeypatch, capability, reduced):
    with_gpus(monkeypatch, capability)
    default = weightless_run(Settings().changed({"data.size": 16, "data.depth": 3}), (1, 1), 1, "gpu")
    found = products(default, ["cuda"])
    assert {name: any("bf16" in line for line in lines) for name, lines in found.items()} == dict.fromkeys(
        ("train", "estimate", "sample"), reduced
    )


@pytest.mark.parametrize(("capability", "asks"), [("7.5", False), ("8.0", True)])
def test_before_ampere_bfloat16_asks_for_no_algorithm_that_xla_refuses(monkeypatch, capability, asks):
    with_gpus(monkeypatch, capability)
    for name, lines in products(accelerated({"precision": "bfloat16"}), ["cuda"]).items():
        assert any("lhs_precision_type = bf16" in line for line in lines) == asks, name


def levels(channels):
    """A dark 16-bit image in the model's range, and one that is brighter by one part in 2,000."""
    dark = np.random.default_rng(0).integers(2000, 4000, (1, 8, 8, channels))
    return [jnp.float32(image / 32767.5 - 1) for image in (dark, dark * 1.0005)]


@pytest.mark.parametrize("changes", [{"vqgan.enabled": False}, {}], ids=["pixels", "latents"])
def test_in_bfloat16_sixteen_bits_reach_the_first_layer_and_leave_the_last(changes, monkeypatch):
    model = accelerated(changes | {"model.init": "original", "bridge.start": "source"}).method
    unet = as_multiplied(initial(model.networks, 0), "bfloat16")
    vqgan = as_multiplied(initial(model.codec.vqgan, 0), "bfloat16") if model.codec.vqgan else {}
    ends = [w for name, w in (*unet.items(), *vqgan.items()) if re.search("conv_in|conv_out|quant", name)]
    assert {str(w.dtype) for w in ends} == {"float32"} and unet["middle.0.conv1.kernel"].dtype == jnp.bfloat16
    seen, convolve = [], layers.convolve
    monkeypatch.setattr(
        layers, "convolve", lambda x, *rest, **more: seen.append(x) or convolve(x, *rest, **more)
    )

    @jax.jit
    def translate(image):
        seen.clear()
        encoded = model.encode({}, CodecWeights(vqgan, {}), image)
        prediction = model.network_output(
            model.network(unet, encoded), encoded.source, jnp.array(500), encoded.source
        )
        return seen[0], prediction, model.codec.decode_target(CodecWeights(vqgan, {}), prediction, (8, 8, 3))

    (first, *outputs), (second, *_) = map(translate, levels(1))
    assert (first != second).all()
    for output in outputs:
        assert (output != output.astype(jnp.bfloat16)).mean() > 0.9


@pytest.mark.parametrize(
    ("changes", "units", "hosts", "dtype"),
    [
        ({}, True, 1, "bfloat16"),
        ({}, False, 1, "float32"),
        ({}, True, 2, "float32"),
        ({"model.width": 64}, True, 1, "float32"),
        ({"precision": "float32"}, True, 1, "float32"),
        ({"cpu_bfloat16": False}, True, 1, "float32"),
    ],
)
def test_auto_takes_a_cpus_bfloat16_units_for_wide_networks(monkeypatch, changes, units, hosts, dtype):
    monkeypatch.setattr(cores, "have_bfloat16", lambda: units)
    monkeypatch.setattr(jax, "process_count", lambda: hosts)
    settings = Settings().changed(TINY | {"model.width": 128} | changes)
    planned = weightless_run(settings, (3, 3), 1, "cpu")
    trained = method_of(planned.settings.changed({"precision": settings.precision}), 3, 3, None)
    assert planned.settings.precision == trained.codec.dtype == dtype


def test_a_run_that_was_made_in_float32_stays_in_it(monkeypatch, tmp_path):
    monkeypatch.setattr(cores, "have_bfloat16", lambda: True)
    new = weightless_run(Settings().changed(TINY | {"model.width": 128}), (3, 3), 1, "cpu")
    asked = new.settings.changed({"precision": "auto"})
    manifest = {name: value for name, value in dataclasses.asdict(asked).items() if name != "cpu_bfloat16"}
    stored = Run(epath.Path(tmp_path), Settings.stored(manifest), new.source, new.target, None)
    assert stored.method.codec.dtype == dtype_of(resumed(stored, asked), "cpu") == "float32"
    assert dtype_of(asked, "cpu") == "bfloat16"
