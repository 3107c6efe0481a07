"""The fused attention kernels, lowered for accelerators on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np

from bbdm_jax.networks import attention
from bbdm_jax.system import parallel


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
