"""Volumes at another spacing."""

import numpy as np
import pytest
import scans
from stand_in import copied, fitted

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.resampling import Spacing, resampled, to_shape
from bbdm_jax.errors import UserError


def ramp(shape):
    """A linear function of each voxel's place in the field of view."""
    z, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return (z + 10 * y + 100 * x)[..., None]


@pytest.mark.parametrize("to", [(24, 18, 30), (6, 6, 5), (12, 17, 10)])
def test_the_field_of_view_stays_and_a_box_is_a_part_of_the_whole(to):
    volume, inner, box = ramp((12, 12, 10)), (slice(1, -1),) * 3, (slice(2, 5), slice(1, 4), slice(3, None))
    whole = to_shape(volume, to)
    np.testing.assert_allclose(whole[inner], ramp(to)[inner], atol=1e-9)
    np.testing.assert_allclose(resampled(lambda *part: volume[part], (12, 12, 10), to, box), whole[box])


def test_shrinking_averages_and_labels_and_constants_keep_their_values():
    striped = np.broadcast_to(np.arange(12)[:, None, None, None] % 2 * np.float32(6), (12, 2, 2, 1))
    np.testing.assert_allclose(to_shape(striped, (4, 2, 2))[1:-1], 3, atol=0.4)
    assert set(np.unique(to_shape(striped, (29, 3, 3), nearest=True))) == {0, 6}
    constant = to_shape(np.full((5, 6, 7, 2), -1024, np.int16), (7, 4, 9))
    assert constant.dtype == np.int16 and (constant == -1024).all()


def test_voxels_with_no_data_do_not_leak_into_their_neighbours():
    values = np.where(gap := np.broadcast_to(np.arange(8)[:, None] < 4, (2, 2, 8, 1)), np.nan, 5.0)
    finer = to_shape(np.ma.MaskedArray(values, gap), (2, 2, 16))
    assert (finer.mask[0, 0, :, 0] == (np.arange(16) < 8)).all()
    np.testing.assert_allclose(finer.compressed(), 5, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "own", "only_outliers", "expected"),
    [
        ((1, 1, 1), (4, 1.2, 0.5), True, (80, 20, 10)),
        ((1, 1, 1), (4, 1.2, 1.01), False, (80, 24, 20)),
        ((5, 1, 1), (3, 1, 1), True, (20, 20, 20)),
        ((5, 1, 1), (1, 1, 1), True, (4, 20, 20)),
        ((5, 1, 1), (3, 1, 1), False, (12, 20, 20)),
        ((1, 1, 1), (0, 2, 2), False, (20, 40, 40)),
        ((1, 1, 1), (), False, (20, 20, 20)),
    ],
)
def test_which_axes_are_resampled(model, own, only_outliers, expected):
    assert Spacing(model, only_outliers).shape_of((20, 20, 20), own, "a.nii") == expected


@pytest.mark.parametrize("step", [1000, 0.001])
def test_a_spacing_in_other_units_is_refused(step):
    with pytest.raises(UserError, match=r"a\.nii has a spacing.*Check the units"):
        Spacing((1, 1, 1)).shape_of((20, 20, 20), (step,) * 3, "a.nii")


def dataset(folder, spacings, **keys):
    """Spacings are slices first."""
    for k, spacing in enumerate(spacings):
        for side in ("source", "target"):
            scans.nifti(folder / side / f"p{k}.nii", scans.smooth((8, 8, 8)), np.diag([*spacing[::-1], 1]))
    return open_dataset(DataSettings(path=str(folder), holdout=0, **keys))


@pytest.mark.parametrize(
    ("keys", "spacing", "shapes"),
    [
        ({}, "1x1x1", [(32, 32, 32), (8, 8, 8), (8, 8, 8), (8, 8, 8)]),
        ({"spacing": "1"}, "1", [(32, 32, 32), (8, 8, 8), (8, 8, 8), (9, 8, 8)]),
        ({"spacing": "4,2,2"}, "4,2,2", [(8, 16, 16), (2, 4, 4), (2, 4, 4), (2, 4, 4)]),
        ({"spacing": "none"}, "none", [(8, 8, 8)] * 4),
        ({"size": "8"}, "none", [(8, 8, 8)] * 4),
    ],
)
def test_cases_are_brought_to_the_median_spacing_and_that_is_said(tmp_path, caplog, keys, spacing, shapes):
    found = dataset(tmp_path, [(4, 4, 4), (1, 1, 1), (1, 1, 1), (1.1, 1, 1)], **keys)
    assert found.spacing == spacing and [case.shape for case in found.train.cases] == shapes
    assert [side.shape[:3] for side in found.train.cases[0].read()] == shapes[:1] * 2
    assert ("p0.nii has a spacing of 4 x 4 x 4 mm" in caplog.text) == (spacing != "none")
    assert [case.shape for case in found.train.on_own_grids().cases] == [(8, 8, 8)] * 4


def test_the_thick_axis_becomes_the_slices(tmp_path):
    found = dataset(tmp_path, [(1, 1, 5)] * 2)
    assert (found.orientation, found.spacing, found.train.cases[0].spacing) == ("RSA", "5x1x1", (5, 1, 1))
    assert dataset(tmp_path, [(1, 1, 5)] * 2, orientation="stored").spacing == "1x5x1"


@pytest.mark.parametrize("step", [0.5, 2])
def test_a_model_that_changes_nothing_gives_a_resampled_scan_back_and_its_gaps_darken_nothing(tmp_path, step):
    values = (1000 + ramp((12, 14, 16))[..., 0]).astype(np.float32)
    trained_on = values.copy()
    trained_on[0, 0, 0] = 0
    model = fitted(scans.nifti(tmp_path / "train/a.nii", trained_on), holdout=0, source_scale="dataset")
    values[:, :5] = np.nan
    file = scans.nifti(tmp_path / "b.nii", values, np.diag([step] * 3 + [1]))
    output = scans.read_nifti(*copied(file, tmp_path / "out", model).glob("b.nii*"))
    np.testing.assert_allclose(output, values, atol=6)
    assert len([name for batch in model.seen for name in batch]) == 12 * step


def test_the_spacing_is_part_of_the_fingerprint(tmp_path):
    found = [dataset(tmp_path, [(1, 1, 1)], spacing=text).train.fingerprint() for text in ("none", "2", "3")]
    assert len(set(found)) == 3
