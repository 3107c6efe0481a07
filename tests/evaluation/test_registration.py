"""`bbdm check` notices a shift between the sides, whatever their contrasts."""

from pathlib import Path

import numpy as np
import pytest
import scans
from command import bbdm
from scipy import ndimage

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def said(capsys, shifts, depth=1, sources=1):
    """The last source and the target are moved by each case's shift. Tissues change their order."""
    for k, shift in enumerate(shifts):
        rng = np.random.default_rng(k)
        field = ndimage.gaussian_filter(rng.standard_normal((depth, 64, 64)), (0.7, 3, 3))
        for side, levels in enumerate([[100, 500, 900]] * sources + [[700, 100, 500]]):
            moved = ndimage.shift(field, shift, mode="reflect") if side else field
            values = np.take(levels, np.digitize(moved, np.quantile(field, [0.3, 0.7])))
            scans.nifti(
                Path(f"side{side}/patient{k}.nii"),
                np.float32(values + rng.normal(0, 40, values.shape)).swapaxes(1, 2),
            )
    given = ",".join(f"side{side}" for side in range(sources))
    bbdm("check", f"--source={given}", f"--target=side{sources}", "--config.data.holdout=0")
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("shift", "depth", "words"),
    [((0, 3, 2), 1, "+3.0 rows, +2.0 columns"), ((0, -1, 0), 1, "-1.0 rows"), ((2, 0, 0), 12, "+2.0 slices")],
)
def test_a_shift_of_every_case_is_named(capsys, shift, depth, words):
    assert f"shifted from the sources by about {words}" in said(capsys, [shift] * 4, depth)


def test_one_shifted_case_among_many_is_named(capsys):
    text = said(capsys, [(0, 0, 0)] * 11 + [(0, 0, -5)])
    assert "In 1 of 12 cases" in text and "patient11: " in text


def test_the_one_source_that_is_shifted_is_named(capsys):
    text = said(capsys, [(0, 3, 2)] * 3, sources=2)
    assert "shifted from source 1" in text and "source 2" not in text


@pytest.mark.parametrize("depth", [1, 8])
def test_pairs_within_a_third_of_a_pixel_pass(capsys, depth):
    assert "shifted" not in said(capsys, [(0, 0.3, 0)] * 6, depth)
