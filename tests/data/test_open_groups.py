"""Names that leave the groups open stop a training, with choices that work."""

import re
import shlex

import numpy as np
import pytest
from command import bbdm
from evaluating import save
from tiny import picture

from bbdm_jax.config.schema import Settings
from bbdm_jax.data import folds
from bbdm_jax.errors import UserError
from bbdm_jax.workflows.setup import resolve

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def setup_of(names, changes=None, image=picture):
    for k, name in enumerate(names):
        for side in ("source", "target"):
            split, _, stem = name.rpartition(":")
            save(f"data/{split}/{side}/{stem}.png", image(k))
    return resolve(Settings().changed({"data.path": "data"} | (changes or {})), "run")


def group_count(setup):
    return len({entry.group for own in setup.dataset.manifest.splits.values() for entry in own})


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ([f"kidney{letter}_{k:03}" for letter in "ABCD" for k in range(6)], 4),
        ([f"{name}{5 * k}" for name in ("left", "right") for k in range(6)], 2),
        ([f"{'ab'[k // 6]}-{k}_raw" for k in range(12)], 2),
        ([f"embryo_t{k:03}" for k in range(12)], 1),
        ([f"well3_frame_{k}" for k in range(12)], 1),
        ([f"timelapse_{k}" for k in range(12)], 1),
        ([f"z{k}" for k in range(12)], 1),
    ],
)
def test_it_stops_and_each_choice_gives_the_groups_that_it_says(names, groups):
    with pytest.raises(UserError, match="names do not settle it") as refusal:
        setup_of(names)
    choices = re.findall(r"--config\.data\.group=(\S+)  for (\d+)", str(refusal.value))
    assert [int(count) for _, count in choices] == [groups, len(names)]
    for rule, count in choices:
        assert group_count(setup_of(names, {"data.group": shlex.split(rule)[0]})) == int(count)


@pytest.mark.parametrize(
    "names",
    [
        [f"img_{k:03}" for k in range(12)],
        [f"{k}" for k in range(12)],
        [f"patient{k}" for k in range(12)],
        [f"TCGA_{'CS' if k % 2 else 'DU'}_{4941 + 37 * k}" for k in range(12)],
        [f"well{k // 3}_t{k % 3}" for k in range(12)],
    ],
)
def test_names_that_settle_it_do_not_stop(names):
    assert not setup_of(names).dataset.manifest.question


def test_stems_that_the_users_own_split_divides_are_only_warned_of(caplog):
    setup_of([f"{'val' if k > 4 else 'train'}:{kind}_{k}" for kind in ("cat", "dog") for k in range(6)])
    assert "take every pair as independent" in caplog.text and "for 2 group(s): cat, dog" in caplog.text


def test_it_does_not_stop_where_nothing_depends_on_the_groups():
    names = [f"train:kidney{letter}_{k}" for letter in "AB" for k in range(6)] + ["val:kidneyC_0"]
    assert setup_of(names, {"bridge.start": "source"}).dataset.manifest.question
    with pytest.raises(UserError, match="names do not settle it"):
        setup_of(names)


@pytest.mark.parametrize("is_series", [False, True])
def test_frames_that_only_their_likeness_gives_away_are_warned_of(is_series, capsys):
    def frame(k):
        return np.uint8(picture(0) * (1 - k / 24) + picture(1) * (k / 24)) if is_series else picture(k)

    setup_of([f"img_{k:02}" for k in range(24)], image=frame)
    bbdm("check", "--data=data")
    assert ("adjacent names look alike" in capsys.readouterr().err) == is_series


def test_folds_are_even_keep_groups_whole_and_stay_as_cases_are_added():
    names = [f"patient{k // 2}_{k}" for k in range(28)]
    cases = setup_of(names, {"data.holdout": 0}).dataset.train.cases
    before = folds.assign([case for case in cases if case.name in names[:19]], 4)
    after = folds.assign(cases, 4, before)
    assert sorted(len({key.split("_")[0] for key in own}) for own in before) == [2, 2, 3, 3]
    assert sorted(map(len, after)) == [6, 6, 8, 8] and all(
        {*a} <= {*b} for a, b in zip(before, after, strict=True)
    )
    assert len({(key.split("_")[0], fold) for key, fold in folds.fold_by_key(after).items()}) == 14
    with pytest.raises(UserError, match="of 14 patient"):
        folds.assign(cases, 15)


@pytest.mark.parametrize(("count", "share", "expected"), [(80, 0.1, 8), (90, 0.1, 19), (45, 0.2, 9)])
def test_the_default_calibration_set_is_never_just_large_enough_for_a_guarantee(count, share, expected):
    names = [f"train:img_{k}" for k in range(count)] + ["val:other"]
    assert len(setup_of(names, {"data.calibration": share}).run.calibration_set) == expected
