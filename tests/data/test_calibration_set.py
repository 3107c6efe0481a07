"""Which pairs make the calibration set, and what slices an example holds."""

import dataclasses

import nibabel
import numpy as np
import pytest
import scans
from PIL import Image
from tiny import picture, tiny_config

from bbdm_jax.data.examples import around
from bbdm_jax.data.pipeline import image_source
from bbdm_jax.errors import UserError
from bbdm_jax.translation.calibrating import groups_of
from bbdm_jax.workflows.calibrate import shares_groups
from bbdm_jax.workflows.setup import resolve

OPEN = {"bridge.start": "auto", "data.calibration": 0.1, "data.depth": 0, "sample.steps": 0}


def pictures(folder, **splits):
    for split, names in splits.items():
        for seed, name in enumerate(names):
            (file := folder / split / f"{name}.png").parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(np.hstack([picture(seed), 255 - picture(seed)])).save(file)
    return folder


def volumes(folder, count, slices=20):
    """Each slice is flat, and holds 100 times its patient's number plus its own."""
    for k in range(count + 1):
        values = np.broadcast_to(100 * k + np.arange(slices, dtype=np.float32), (8, 8, slices))
        for side in ("source", "target"):
            (place := folder / ("train" if k < count else "val") / side).mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(values.copy(), np.eye(4)), place / f"p{k}.nii")
    return folder


def setup_of(data, changes=None):
    return resolve(tiny_config(data, OPEN, changes or {}), data.parent / "run")


def names(examples):
    return {examples[i].image_id.name for i in range(len(examples))}


def test_a_tenth_leaves_training_and_the_reported_split_stays_whole(tmp_path):
    setup = setup_of(pictures(tmp_path / "d", train=range(40), val="abc"))
    trained, aside = names(setup.examples), names(setup.validation)
    assert (len(trained), len(aside), len(trained | aside)) == (36, 4, 40) and setup.calibrates
    assert names(setup.run.held_out()[1]) == names(setup.shown) == set("abc")
    for examples in (setup.examples, setup.validation):
        expected = picture(int(examples[1].case.name)) / 127.5 - 1
        np.testing.assert_allclose(examples.load(1)[0], expected, atol=1e-6)
    assert setup.examples.fingerprint() != dataclasses.replace(setup.examples, indices=None).fingerprint()


def test_a_validation_split_serves_if_there_is_a_test_split(tmp_path):
    setup = setup_of(pictures(tmp_path / "d", train=range(40), val="abc", test="xyz"))
    assert (len(setup.examples), names(setup.validation)) == (40, set("abc")) and setup.calibrates


@pytest.mark.parametrize(
    ("splits", "changes"),
    [
        ({"train": range(9), "val": "ab"}, {}),
        ({"train": range(40), "val": "ab"}, {"data.calibration": 0}),
        ({"train": range(40)}, {"data.holdout": 0}),
    ],
)
def test_reported_or_trained_pairs_never_calibrate(tmp_path, splits, changes):
    setup = setup_of(pictures(tmp_path / "d", **splits), changes)
    assert len(setup.examples) == len(splits["train"]) and not setup.calibrates


def test_patients_are_set_aside_whole_but_none_that_holds_most_pairs(tmp_path):
    for large in range(6):
        train = [f"patient{p}_{k}" for p in range(6) for k in range(30 if p == large else 3)]
        setup = setup_of(pictures(tmp_path / str(large), train=train, val="a"))
        (patient,) = {name.split("_")[0] for name in names(setup.validation)}
        assert patient != f"patient{large}" and len(setup.validation) == 3


@pytest.mark.parametrize(
    ("wells", "frames", "val", "expected"),
    [
        (6, 10, "well9_t1", (1, False)),
        (2, 50, "well9_t1", (2, True)),
        (6, 10, "well0_t99", (6, False)),
        (6, 10, "other", (1, False)),
        (1, 60, "well9_t1", (6, False)),
    ],
)
def test_a_series_is_one_scene_unless_the_split_cuts_it(tmp_path, wells, frames, val, expected):
    train = [f"well{well}_t{frame}" for well in range(wells) for frame in range(frames)]
    setup = setup_of(
        pictures(tmp_path / "d", train=train, val=[val]), {"data.group": "auto" if wells > 1 else "none"}
    )
    assert (len(groups_of(setup.validation)), shares_groups(setup)) == expected and len(setup.validation) == (
        10 if val != "well0_t99" and wells > 1 else 6
    )


def test_of_many_volumes_whole_ones_go_and_of_few_a_slab_of_each(tmp_path):
    assert len({name[:2] for name in names(setup_of(volumes(tmp_path / "many", 6)).validation)}) == 1
    few = names(setup_of(volumes(tmp_path / "few", 2, 40)).validation)
    assert few == {f"p{k}/slice_{z:04d}" for k in (0, 1) for z in range(18, 22)}


def test_a_resumed_run_keeps_its_pairs_aside_when_more_arrive(tmp_path):
    first = setup_of(data := pictures(tmp_path / "d", train=range(40), val="a"))
    first.run.create({"initial": {}}, "--workdir")
    first.run.write("pairs", first.sample._asdict())
    later = setup_of(pictures(data, train=range(60)))
    assert names(later.validation) == names(first.validation) and len(later.examples) == 56


def test_the_nearest_slices_come_first_and_the_ends_repeat():
    assert [around(i, range(10, 14), 5) for i in (10, 12)] == [[10, 10, 11, 10, 12], [12, 11, 13, 10, 13]]


def test_an_example_holds_its_own_volumes_neighbours_and_in_training_sometimes_none(tmp_path):
    changes = {"model.dims": 2, "data.calibration": 0, "data.source_scale": "dataset"}
    setup = setup_of(volumes(tmp_path / "d", 2), changes)
    load = image_source(setup.examples).load

    def slices(i, rng=None):
        source = load(i, rng)["source"][0, 0, :, None]
        return tuple(setup.run.source.to_units(source).round().ravel().tolist())

    assert [slices(i) for i in (5, 19, 20)] == [(5, 4, 6), (19, 18, 19), (100, 100, 101)]
    drawn = [slices(5, np.random.default_rng(seed)) for seed in range(200)]
    assert set(drawn) == {(5, 4, 6), (5, 5, 5)} and 8 < drawn.count((5, 5, 5)) < 35


@pytest.mark.parametrize(
    ("changes", "chosen"),
    [
        ({}, ("estimate", 3, 2)),
        ({"process": "diffusion"}, ("source", 3, 20)),
        ({"bridge.objective": "grad"}, ("source", 3, 20)),
        ({"bridge.start": "source", "data.depth": 2}, ("source", 2, 20)),
        ({"vqgan.enabled": True}, ("source", 1, 20)),
        ({"data.task": "inpainting"}, ("estimate", 1, 3)),
    ],
    ids=str,
)
def test_what_is_chosen_for_volumes(tmp_path, changes, chosen):
    settings = setup_of(volumes(tmp_path / "d", 2), changes).run.settings
    assert (settings.bridge.start, settings.data.depth, settings.sample.steps) == chosen


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"data.depth": 3}, "not volumes"),
        ({"data.depth": 3, "vqgan.enabled": True}, "Set data.depth=1"),
        ({"data.depth": 3, "data.task": "inpainting"}, "Set data.depth=1"),
        ({"bridge.start": "estimate", "vqgan.enabled": True}, "Set bridge.start=source"),
        ({"bridge.start": "estimate", "bridge.objective": "grad"}, "Set bridge.start=source"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused(tmp_path, changes, cure):
    with pytest.raises(UserError, match=cure):
        setup_of(pictures(tmp_path / "d", train="abc", val="d"), changes)


def test_a_training_examples_neighbours_are_of_its_own_time_point(tmp_path):
    values = np.broadcast_to(np.arange(6, dtype=np.uint8).reshape(2, 3, 1, 1), (2, 3, 8, 8))
    for side in ("source", "target"):
        scans.imagej(tmp_path / "d" / side / "a.tif", values, "TZYX")
    setup = setup_of(tmp_path / "d", {"data.source_scale": "0,255"})
    sources = [image_source(setup.examples).load(i, None)["source"][0, 0, :, None] for i in (2, 3)]
    assert setup.run.source.from_model(np.array(sources))[..., 0].tolist() == [[2, 1, 2], [3, 3, 4]]


@pytest.mark.parametrize(
    ("train", "val", "expected"),
    [("patient{}_{}", "patient9_0", False), ("patient{}_{}", "patient1_9", True), ("{}/{}", "1/0", False)],
)
def test_a_validation_split_shares_a_patient_only_if_names_mean_the_same_in_both(
    tmp_path, train, val, expected
):
    names = [train.format(p, k) for p in range(4) for k in range(3)]
    setup = setup_of(pictures(tmp_path / "d", train=names, val=[val], test=["patient20_0"]))
    assert setup.calibrates and shares_groups(setup) == expected
