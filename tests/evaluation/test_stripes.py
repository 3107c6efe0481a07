"""The scores of a volume as it is seen from the side."""

import json

import numpy as np
import pytest
import scans
from command import bbdm
from tiny import picture

from bbdm_jax.evaluation.stripes import banding

SHAPE = (20, 24, 28)
BANDS = np.arange(SHAPE[0])[:, None, None] % 2 * np.ones(SHAPE)


def test_banding_is_the_second_difference_of_broad_brightness_inside_the_mask():
    def of(volume, mask=True):
        return banding(volume[..., None], np.array([10.0]), np.broadcast_to(mask, SHAPE))

    z, y, _ = np.indices(SHAPE)
    assert of(BANDS) == pytest.approx(0.2) and of(3.0 * z) == pytest.approx(0, abs=1e-12)
    assert of((z + y) % 2.0) < 0.02
    assert of(np.where(y < 12, BANDS, 1e6 * z**2), y < 12) == pytest.approx(0.2)


def scores(folder, *flags):
    bbdm(
        "evaluate", f"--outputs={folder}/out", f"--targets={folder}/truth", f"--json={folder}/s.json", *flags
    )
    return json.loads((folder / "s.json").read_text())


def test_stripes_and_side_texture_find_what_the_slices_texture_misses(tmp_path):
    truth = scans.smooth(SHAPE, dtype=np.float32)
    scans.nifti(tmp_path / "truth/a.nii", truth)
    scans.nifti(tmp_path / "out/a.nii", truth)
    asked = "--metrics=swd,swd_side,stripes"
    assert [scores(tmp_path, asked)[name] for name in ("swd", "swd_side", "stripes")] == [0, 0, 1]
    scans.nifti(tmp_path / "out/a.nii", truth + 100 * BANDS.astype(np.float32))
    striped = scores(tmp_path, asked)
    assert striped["swd"] < 0.001 and striped["swd_side"] > 1 and striped["stripes"] > 5


def test_pictures_and_thin_volumes_are_told_why_they_have_neither(tmp_path):
    for name in ("truth", "out"):
        np.save(scans.placed(tmp_path / "flat" / name / "a.npy"), picture(0, (20, 20)))
        scans.nifti(tmp_path / "thin" / name / "a.nii", scans.smooth((2, 20, 20)))
    for kind in ("flat", "thin"):
        why = scores(tmp_path / kind, "--metrics=mae,swd_side,stripes")["unavailable"]
        assert why.keys() == {"swd_side", "stripes"} and all("needs volumes" in one for one in why.values())
