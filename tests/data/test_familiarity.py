"""Inputs that are unlike the training sources, by their values or by their names."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scans
from scipy import ndimage
from stand_in import fitted

from bbdm_jax.data import familiarity
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairing import channel_words
from bbdm_jax.errors import UserError
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.sample import translate_files

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TISSUES = {"t1": [0, 300, 600, 900], "t2": [0, 900, 600, 500], "flair": [0, 400, 600, 700]}


def head(seed, contrast):
    rng, (_, y, x) = np.random.default_rng(seed), np.ogrid[:1, -1:1:32j, -1:1:32j]
    field = ndimage.gaussian_filter(rng.standard_normal((4, 32, 32)), 1.5)
    tissue = (1 + np.digitize(field, np.quantile(field, [0.15, 0.7]))) * (x**2 + y**2 < rng.uniform(0.6, 0.9))
    values = np.take(TISSUES[contrast], tissue) * rng.uniform(0.9, 1.1, 4)[tissue]
    return np.abs(values + 15 * rng.standard_normal(values.shape)).astype(np.float32)


def trained(patients, sources=("t1",), slabs=1, target="flair"):
    """A stand-in that knows its sources, as training leaves a run."""
    for k in range(patients * slabs):
        for name in (*sources, target):
            scans.nifti(Path(f"{name}/patient{k // slabs}_{k}.nii"), head(k, name))
    model = fitted(",".join(sources), target, holdout=0, source_scale="dataset")
    run, pairs = model.run, open_dataset(model.run.settings.data).train
    model.familiarity = familiarity.reference_of(Examples(pairs, run.settings.data, run.source, run.target))
    model.run = Run(**vars(run) | {"channel_words": channel_words.of_cases(pairs.cases)})
    model.translate = lambda given, ids, **_: given[:, None, ..., :1]
    return model


def rows(model, given, output="out"):
    assert not translate_files(model, input=given, output=output).failures
    with open(f"{output}/inputs.csv", newline="") as file:
        return list(csv.DictReader(file))


def judged(model, volumes, folder):
    for k, volume in enumerate(volumes):
        scans.nifti(Path(f"{folder}/{k}.nii"), volume)
    found = rows(model, folder, f"{folder}_out")
    return np.array([float(row["p_value"]) for row in found]), np.mean(
        [row["unfamiliar"] == "true" for row in found]
    )


def test_right_inputs_have_uniform_p_values_and_wrong_ones_are_flagged(caplog):
    model, seeds = trained(40), range(100, 110)
    p_values, flagged = judged(model, [head(k, "t1") for k in range(100, 200)], "right")
    assert flagged <= 0.15 and 0.4 < p_values.mean() < 0.65
    wrong = {"flair": [head(k, "flair") for k in seeds]}
    wrong |= {"blank": [0 * head(0, "t1")], "inverted": [1000 - head(k, "t1") for k in seeds]}
    for number, volumes in enumerate(wrong.values()):
        p_values, flagged = judged(model, volumes, f"wrong{number}")
        assert flagged == 1 and p_values.max() <= 0.05
    assert judged(model, [head(k, "t2") for k in seeds], "unseen")[1] > 0.5  # No discriminant knows of it.
    assert "10 of 10 input(s) are unfamiliar" in caplog.text and "0 is blank" in caplog.text


def test_few_patients_give_no_small_p_value_but_still_flag_what_is_far_off():
    model = trained(4, slabs=5)
    p_values, flagged = judged(model, [0 * head(0, "t1"), 1000 - head(0, "t1")], "wrong")
    assert flagged == 1 and p_values.tolist() == [0.2, 0.2]
    assert judged(model, [head(k, "t1") for k in range(100, 120)], "right")[1] <= 0.15


def test_two_patients_are_enough_to_tell_a_very_different_target():
    model, seeds = trained(2, target="t2"), range(100, 110)
    assert judged(model, [head(k, "t2") for k in seeds], "wrong")[1] > 0.5
    assert judged(model, [head(k, "t1") for k in seeds], "right")[1] <= 0.2


def test_the_reference_holds_no_image_and_one_number_for_each_case():
    reference = trained(25).familiarity
    assert [name for name, one in reference._asdict().items() if 25 in one.shape] == ["largest", "weights"]
    assert reference.largest.shape == (25,)


def test_contrasts_in_the_wrong_order_or_the_target_are_caught_by_their_names_alone(caplog):
    model = trained(3, ("t1", "t2"))
    assert model.run.channel_words == (("t1",), ("t2",), ("flair",))
    model.familiarity = None
    for number, (given, expected) in enumerate(
        {"t1,t2": "false", "t2,t1": "true", "t1,flair": "true"}.items()
    ):
        assert {(row["unfamiliar"], row["p_value"]) for row in rows(model, given, f"o{number}")} == {
            (expected, "")
        }
    assert (
        "called t2, as source channel 1 were" in caplog.text and "called flair, as the targets" in caplog.text
    )


def test_one_blank_or_swapped_contrast_is_caught_whatever_it_is_called(caplog):
    model = trained(20, ("t1", "t2"))
    for name, volume in {"a": head(50, "t1"), "b": head(50, "t2"), "c": 0 * head(50, "t2")}.items():
        scans.nifti(Path(f"{name}.nii"), volume)
    found = [rows(model, f"{one[0]}.nii,{one[1]}.nii", one)[0]["unfamiliar"] for one in ("ab", "ba", "ac")]
    assert found == ["false", "true", "true"] and "is blank in channel 1" in caplog.text


def test_the_table_holds_every_job_of_its_folder_as_text_and_replaces_no_file_of_the_users():
    model = trained(3)
    for name in ("=one", "two"):
        found = rows(model, str(scans.nifti(Path(f"new/{name}.nii"), head(9, "t1"))))
    assert [row["name"] for row in found] == ["'=one", "two"] and rows(model, "new") == found
    Path("out/inputs.csv").write_text("patient,age\n")
    with pytest.raises(UserError, match=r"inputs\.csv would be replaced"):
        rows(model, "new")
    assert Path("out/inputs.csv").read_text() == "patient,age\n"
