"""`bbdm plan`, lowering for accelerators, and the fused attention kernels. All run on the CPU."""

import importlib.util
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import TINY, config_flags, run, write_pairs

from bbdm_jax import config as configs
from bbdm_jax import parallel
from bbdm_jax.errors import UserError
from bbdm_jax.networks import attention
from bbdm_jax.networks.params import count, shapes
from bbdm_jax.planning import costs, hlo, plan, programs, slices

needs_tpu_compiler = pytest.mark.skipif(not importlib.util.find_spec("libtpu"), reason="needs jax[tpu]")


def tiny(changes=None):
    return configs.override(configs.defaults(), TINY | (changes or {}))


def weight_bytes(changes=None):
    return 4 * count(
        shapes(programs.weightless_run(tiny(changes), (3, 3), parallel.local_mesh(), "cpu").model.unet)
    )


def test_micro_batches_exchange_gradients_once(tmp_path):
    changes = {"train.accumulate": 2, "vqgan.checkpoint": "not-here.ckpt"}
    flags = ["--only=train", f"--json={tmp_path}/plan.json", f"--hlo={tmp_path}"]
    output = run(["plan", *config_flags(changes), *flags], devices=4)
    assert "3 channels" in output and "estimates" in output and "not-here.ckpt is not read" in output
    found = json.loads((tmp_path / "plan.json").read_text())
    assert (found["devices"], found["precision"], found["fits"]) == (4, "float32", True)
    assert found["bytes_per_device"] > 4 * weight_bytes()  # Weights, two moments and the EMA.
    assert found["programs"]["train"]["collective_bytes"] == pytest.approx(weight_bytes(), rel=0.02)
    assert not any(c.in_loop for c in hlo.collectives((tmp_path / "train.hlo.txt").read_text()))


def test_sampling_is_planned_for_the_data_given(tmp_path):
    changes = {"data.path": write_pairs(tmp_path), "data.size": "auto", "vqgan.enabled": False}
    found = plan.plan(tiny(changes), only="sample")
    assert (found["size"], found["channels"], found["assumptions"]) == ("8", [3, 3], [])
    assert list(found["programs"]) == ["sample"] and found["programs"]["sample"]["flops"] > 1e6


def test_a_program_that_exceeds_the_memory_does_not_fit():
    program = programs.Program(
        "double", jax.jit(lambda x: 2 * x), (jax.ShapeDtypeStruct((1000,), "f4"),), 1, 3
    )
    cost = costs.measure(program, capacity=7999)
    assert (cost.fits, cost.bytes_per_device, cost.flops) == (False, 8000, 3000)
    assert costs.measure(program, capacity=8000).fits


def test_collectives_in_loops_are_told_apart():
    text = """%inner (p: f32[8]) -> f32[8] {
  %a = (f32[8]{0}, bf16[2,4]{1,0:T(8,128)}) all-reduce(%p, %q), to_apply=%add
}

%body (p: f32[8]) -> f32[8] {
  %f = f32[8]{0} fusion(%p), calls=%inner
}

ENTRY %main (p: f32[8]) -> f32[8] {
  %w = f32[8]{0} while(%p), condition=%test, body=%body
  %g = (f32[2]{0}, f32[16]{0}) all-gather-start(%p), dimensions={0}
  %d = f32[16]{0} all-gather-done(%g)
}
"""
    assert list(hlo.collectives(text)) == [("all-reduce", 48, True), ("all-gather", 64, False)]


def attention_text(platform, length, depth, dtype=jnp.bfloat16):
    heads = jax.ShapeDtypeStruct((1, length, 2, depth), dtype)
    rows = parallel.over_rows(
        jax.grad(lambda q: attention.attend(q, q, q).sum().astype("f4")), parallel.local_mesh(), shared=0
    )
    heads = heads.update(shape=(jax.local_device_count(), *heads.shape[1:]))
    return rows.trace(heads).lower(lowering_platforms=(platform,)).as_text()


def test_cudnn_takes_the_attention_that_it_can(monkeypatch):
    from jax._src.cudnn import fused_attention_stablehlo as cudnn

    assert "cudnn" not in attention_text("cuda", 256, 64)
    monkeypatch.setattr(attention, "_has_cudnn_attention", lambda: True)
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
    assert "__cudnn$fmhaSoftmaxBackward" in attention_text("cuda", 256, 64)
    for refused in ((256, 512), (25, 64), (256, 64, jnp.float32)):
        assert "cudnn" not in attention_text("cuda", *refused)
    monkeypatch.setenv("BBDM_ATTENTION", "plain")
    assert "cudnn" not in attention_text("cuda", 256, 64)


def test_the_tpu_kernel_takes_long_sequences_and_agrees_with_the_plain_one():
    from jax.experimental.pallas import tpu

    assert "tpu_custom_call" in attention_text("tpu", 1024, 32)
    assert "tpu_custom_call" not in attention_text("tpu", 256, 32) + attention_text("cpu", 1024, 32)
    q, k, v = np.random.default_rng(0).standard_normal((3, 1, 1024, 1, 32)).astype(jnp.bfloat16)
    with tpu.force_tpu_interpret_mode():
        fused = np.float32(jax.jit(attention._pallas)(q, k, v))
    np.testing.assert_allclose(fused, np.float32(jax.jit(attention._plain)(q, k, v)), atol=4e-3)


def test_a_slice_is_refused_without_the_compiler_or_a_shape(monkeypatch):
    with pytest.raises(UserError, match="such as v5e:2x4"):
        slices.prepare("v5e-8")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(UserError, match=r"jax\[tpu\]"):
        slices.prepare("v5e:2x4")


def test_the_tpu_library_is_told_to_ask_no_server(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: object())
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": "tpu"})
    slices.prepare("v5e:2x4")
    assert (os.environ["JAX_PLATFORMS"], os.environ["TPU_SKIP_MDS_QUERY"]) == ("cpu", "1")


@needs_tpu_compiler
def test_a_tpu_slice_is_planned_in_bfloat16(tmp_path):
    changes = {"vqgan.enabled": False, "train.perceptual": 0, "data.size": 32}  # 1,024 positions attend.
    flags = ["--topology=v5e:2x4", f"--json={tmp_path}/plan.json", f"--hlo={tmp_path}"]
    run(["plan", *config_flags(changes), *flags])
    found = json.loads((tmp_path / "plan.json").read_text())
    assert (found["devices"], found["precision"], found["fits"]) == (8, "bfloat16", True)
    assert all(0 < cost["estimated_seconds"] < 0.1 for cost in found["programs"].values())
    assert "tpu_custom_call" in (tmp_path / "train.hlo.txt").read_text()
