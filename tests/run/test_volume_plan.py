"""The plan for volumes: dimensions, patch, and each level's kernel and stride across slices."""

import dataclasses
import re

import numpy as np
import pytest

from bbdm_jax import config
from bbdm_jax.config.schema import Settings
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.survey import Survey
from bbdm_jax.errors import UserError
from bbdm_jax.methods.choice import validate
from bbdm_jax.run import planner


def planned(changes=(), spacing="1x1x1", slices=100, side=200, platform="cpu", start=None):
    settings = (start or Settings()).changed(dict(changes))
    validate(settings)
    spacing = spacing if slices > 1 and settings.data.may_crop else "none"
    grey = Domain.eight_bit(1)
    data = Survey(grey, grey, np.full((1, 2, 2), side), slices > 1, "SLA", spacing, "outliers", slices)
    return planner.plan(settings, data, 1, platform)


@pytest.mark.parametrize(
    ("spacing", "kernels", "strides"),
    [
        ("1x1x1", (3, 3, 3, 3), (1, 2, 2, 2)),
        ("3x1x1", (3, 3, 3, 3), (1, 1, 2, 2)),
        ("5x1x1", (1, 3, 3, 3), (1, 1, 2, 2)),
        ("10x0.5x0.5", (1, 1, 1, 3), (1, 1, 1, 1)),
    ],
)
def test_thick_slices_are_convolved_and_pooled_only_once_the_pixels_are_as_coarse(spacing, kernels, strides):
    model = planned({"data.patch": "16x128x128"}, spacing).model
    assert (model.slice_kernels, model.slice_strides) == (kernels, strides)


@pytest.mark.parametrize(
    ("changes", "data", "expected"),
    [
        ({}, {}, ("3", "crop", (4, 32, 32))),
        ({}, {"platform": "gpu"}, ("3", "crop", (8, 96, 96))),
        ({}, {"platform": "gpu", "slices": 11, "side": 50}, ("3", "crop", (8, 48, 48))),
        ({"process": "regression"}, {}, ("3", "crop", (4, 32, 32))),
        ({"process": "diffusion"}, {}, ("3", "crop", (4, 32, 32))),
        ({"data.patch": (6, 20, 24)}, {}, ("3", "crop", (6, 20, 24))),
        ({"data.patch": "64x64"}, {}, ("2", "crop", (64, 64))),
        ({"data.patch": "64x64"}, {"slices": 1}, ("2", "crop", (64, 64))),
        ({"data.patch": "32x32", "model.dims": 3}, {}, ("3", "crop", (4, 32, 32))),
        ({"data.size": 64}, {}, ("3", "resize", (4, 64, 64))),
        ({"data.size": 64, "data.fit": "crop"}, {}, ("3", "crop", (4, 64, 64))),
        ({"model.dims": 2}, {}, ("2", "crop", (200, 200))),
        ({}, {"slices": 3}, ("2", "crop", (200, 200))),
        ({}, {"slices": 1}, ("2", "resize", (200, 200))),
    ],
)
def test_the_patch_and_that_planning_again_changes_nothing(changes, data, expected):
    settings = planned(changes, **data)
    assert (settings.model.dims, settings.data.fit, settings.data.patch_shape) == expected
    assert planned(start=settings, **data) == settings


def test_the_papers_networks_and_a_vqgan_stay_as_they_are():
    paper = Settings.of(config.paper())
    for start in paper, paper.changed({"vqgan.enabled": False, "vqgan.checkpoint": ""}), Settings():
        start = start.changed({"vqgan.enabled": True}) if start == Settings() else start
        model = planned(start=start, spacing="none").model
        assert (model.dims, model.norm, model.output, model.slice_kernels) == ("2", "group", "shuffle", ())
        assert planner.to_read(start).spacing == "none"


def test_without_a_spacing_to_resample_to_the_first_cases_still_decides_the_kernels():
    thick = dataclasses.replace(Domain.eight_bit(1), spacing=(9, 1, 1))
    data = Survey(thick, thick, np.full((1, 2, 2), 64), True, "SLA", slices=20)
    assert planner.plan(Settings(), data, 1, "cpu").model.slice_kernels == (1, 1, 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data.patch": "64"}, "rows x columns"),
        ({"data.patch": "0x4x4"}, "rows x columns"),
        ({"data.patch": "8x8", "data.size": 16}, "disagree"),
        ({"data.patch": "8x8", "data.fit": "resize"}, "never resizes"),
        ({"data.patch": "8x8x8", "model.dims": 2}, "model.dims is 2"),
        ({"data.patch": "8x8x8", "vqgan.enabled": True}, "a VQGAN"),
        ({"model.dims": 3, "data.task": "inpainting"}, "data.task=inpainting"),
        ({"data.spacing": "1x2"}, "slices x rows x columns"),
        ({"data.spacing": "0"}, "millimetres"),
        ({"data.spacing": "1mm"}, "millimetres"),
        ({"data.spacing": 1, "data.size": 64}, "data.patch in place of data.size"),
        ({"model.slice_kernels": "1,2"}, "1 or 3"),
        ({"model.slice_strides": "2,2"}, "the first level 1"),
        ({"model.slice_kernels": "3,3", "model.multipliers": "1,2,2"}, "each of the 3 levels"),
        ({"model.slice_kernels": "3,3", "model.slice_strides": "1,2,2"}, "each of the 2 levels"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_cure(changes, words):
    with pytest.raises(UserError, match=re.escape(words)):
        planned(changes)


@pytest.mark.parametrize("changes", [{"model.dims": 3}, {"data.patch": "4x8x8"}])
def test_pictures_cannot_have_3d_networks(changes):
    with pytest.raises(UserError, match="not volumes"):
        planned(changes, slices=1)
