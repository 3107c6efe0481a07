"""Reading what the compiler says, and asking it about TPUs."""

import importlib.util
import os

import jax
import pytest

from bbdm_jax.errors import UserError
from bbdm_jax.system import costs, hlo, slices


def test_a_program_that_exceeds_the_memory_does_not_fit():
    program = costs.Program("double", jax.jit(lambda x: 2 * x), (jax.ShapeDtypeStruct((1000,), "f4"),), 1, 3)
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
