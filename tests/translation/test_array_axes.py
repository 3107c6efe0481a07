"""`axes=`: a caller's arrays reach the model as their files would, and come back in the caller's order."""

import itertools

import nibabel
import numpy as np
import pytest
import scans
from stand_in import fitted, paired

from bbdm_jax import UserError
from bbdm_jax.data.arrays import Arrays
from bbdm_jax.translation import arrays
from bbdm_jax.translation.array_axes import Order

VOLUME = scans.smooth((4, 5, 6))


@pytest.mark.parametrize("orientation", ["auto", "stored", "PIR"])
def test_a_nifti_array_is_read_as_its_file_is_by_letters_and_by_its_orientation(orientation, tmp_path):
    file = scans.nifti(tmp_path / "a.nii", VOLUME, np.diag([-1, 1, 1, 1]))
    run, image = fitted(file, orientation=orientation).run, nibabel.load(file)
    given = {
        "XYZ": np.asarray(image.dataobj),
        "ZYX": scans.SimpleITK.GetArrayFromImage(scans.SimpleITK.ReadImage(file)),
    }
    if orientation != "stored":
        given |= {"LAS": given["XYZ"], "RAS": np.asarray(nibabel.as_closest_canonical(image).dataobj)}
    for axes, array in given.items():
        (volume,), single = (order := Order.of(axes, run)).split(array)
        np.testing.assert_array_equal(volume[0], paired(file, file, orientation=orientation)[0])
        np.testing.assert_array_equal(order.joined([volume], single), array)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fitted(scans.ome_tiff(tmp_path_factory.mktemp("stack") / "a.tif", VOLUME)).run


def test_every_order_gives_one_volume_and_keeps_its_mask(run):
    volume = np.ma.masked_greater(np.stack([VOLUME, VOLUME + 1], -1), 900)
    for places in itertools.permutations(range(4)):
        order, given = Order.of("n" + "".join("zyxc"[k] for k in places), run), volume.transpose(places)[None]
        items, single = order.split(given)
        assert not single and items[0].tolist() == volume.tolist()
        assert order.joined(items, single).tolist() == given.tolist()


def test_a_volume_without_axes_is_warned_of_where_its_files_are_read_in_another_order(run, tmp_path, caplog):
    for own, warned in ((run, False), (fitted(scans.nifti(tmp_path / "a.nii", VOLUME)).run, True)):
        arrays.translated(own, None, lambda sources, *_: sources[:, None], VOLUME, True, None)
        assert ("as ZXY" in caplog.text) == warned


def test_each_volume_of_a_batch_has_its_name_and_its_samples_in_the_callers_order(run):
    def compute(sources, volume, names):
        return np.stack([run.source.from_model(sources) + int(names[0]) * k for k in (0, 1)], 1)

    batch = np.stack([VOLUME.T, VOLUME.T[::-1]])
    outputs, axis = arrays.translated(run, None, compute, batch, False, "NXYZ", ["1", "7"])
    assert axis == 1 and outputs.tolist() == [
        [x.tolist(), (x + k).tolist()] for x, k in zip(batch, (1, 7), strict=True)
    ]


def test_samples_come_first_and_channels_without_a_letter_last(run):
    assert Order.of("XYZ", run).joined([np.zeros((7, 4, 5, 6, 2))], False).shape == (1, 7, 6, 5, 4, 2)


@pytest.mark.parametrize(
    ("axes", "shape", "message"),
    [
        ("ZY", (4, 5), "Name each axis"),
        ("ZYXX", (4, 5, 6, 6), "Name each axis"),
        ("RAS", (4, 5, 6), "no orientation"),
        ("ZYX", (4, 5), "does not have the axes"),
        ("ZYX", (4, 5, 6, 1), "C for channels"),
    ],
)
def test_axes_that_do_not_fit_are_refused(axes, shape, message, run):
    with pytest.raises(UserError, match=message):
        Order.of(axes, run).split(np.zeros(shape))


@pytest.mark.parametrize(
    ("shapes", "axes", "count", "saved"),
    [
        (((3, 8, 9), (3, 8, 9)), "", 3, ((8, 9), (8, 9))),
        (((3, 8, 9, 2), (3, 8, 9)), "", 3, ((8, 9, 2), (8, 9, 1))),
        (((3, 8, 9, 2), (3, 8, 9)), "YXC", 3, ((8, 9, 2), (8, 9, 1))),
        (((3, 8, 9), (3, 2, 8, 9)), "SCYX", 3, ((1, 8, 9), (2, 8, 9))),
        (((3, 7, 8, 9), (3, 7, 8, 9)), "ZYX", 3, ((7, 8, 9), (7, 8, 9))),
        (((7, 8, 9), (7, 8, 9)), "ZYX", 1, ((7, 8, 9), (7, 8, 9))),
    ],
)
def test_training_arrays_are_cut_into_cases(shapes, axes, count, saved):
    found = Arrays.of(tuple(map(np.zeros, shapes)), axes, None)
    assert [(x.shape, y.shape) for x, y in found.pairs] == [saved] * count


@pytest.mark.parametrize(
    ("pairs", "axes", "groups", "message"),
    [
        (np.zeros((2, 8, 8)), "", None, "sources, targets"),
        ((np.zeros((2, 8, 8)), np.zeros((3, 8, 8))), "", None, "2 sources and 3 targets"),
        ((np.zeros((2, 8, 8)),) * 2, "", ["a"], "1 groups"),
        ((np.zeros((2, 8, 8, 8)),) * 2, "", None, "Name its axes"),
        ((np.zeros((2, 8, 8)),) * 2, "YZ", None, "Give Y and X"),
        (([["a"]], [["b"]]), "YX", None, "Give numbers"),
    ],
)
def test_training_arrays_that_leave_a_doubt_are_refused(pairs, axes, groups, message):
    with pytest.raises(UserError, match=message):
        Arrays.of(pairs, axes, groups)
