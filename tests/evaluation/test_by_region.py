"""Scores inside each label of a label map."""

from pathlib import Path

import numpy as np
import pytest
from evaluating import Page, by_case, evaluate, save

from bbdm_jax.errors import UserError

pytestmark = pytest.mark.usefixtures("in_empty_folder")
FOLDERS = "--outputs=out", "--targets=truth"
METRICS = "mae,psnr,ssim,crps,swd"


def write(ending=".nii", stored=lambda labels: labels):
    """Output k is 10 (k + 1) too dark in label 1, and 3 too bright in label 2, which p2 lacks."""
    for k in range(3):
        truth = np.random.default_rng(k).integers(50, 200, (40, 40, 3 if ending == ".nii" else 1), np.uint8)
        labels = np.zeros(truth.shape, np.uint8)
        labels[2:22, 2:22], labels[24:, 24:] = 1, 2 * (k < 2)
        output = (truth + np.choose(labels, [0, -10 * (k + 1), 3])).astype(np.uint8)
        for folder, values in {
            "truth": truth,
            "out": output,
            "maps": stored(labels),
            "first": labels % 2,
        }.items():
            save(f"{folder}/p{k}{ending}", values)


def test_each_label_has_every_score_that_its_own_mask_gives_with_the_worst_patient_and_the_sign(capsys):
    write()
    alone = evaluate(*FOLDERS, "--mask=first", metrics=METRICS)
    whole, found = (
        evaluate(*FOLDERS, metrics=METRICS),
        evaluate(*FOLDERS, "--regions=maps", "--report=r.html", metrics=METRICS),
    )
    first, second = found["regions"]["1"], found["regions"]["2"]
    for name in (*METRICS.split(","), "intervals", "worst"):
        assert first[name] == alone[name] != whole[name] == found[name]
    assert (first["bias"], first["count"], second["bias"], second["count"]) == (-20, 3, 3, 2)
    assert first["worst"]["bias"] == {"group": "p2", "value": -30} and first["worst"]["psnr"]["group"] == "p2"
    assert [(row["region"], float(row["bias"])) for row in by_case("r.cases.csv")[5:]] == [
        ("1", -30),
        ("2", 3),
        ("2", 3),
    ]
    assert {"In region 2", "-30.00 in p2"} <= set(Page("r.html").text)
    assert "-30.00 (p2)" in capsys.readouterr().out


def test_two_models_are_compared_within_each_label():
    write()
    _, perfect = evaluate("--outputs=out,truth", "--targets=truth", "--regions=maps", "--report=r.html")[
        "results"
    ]
    assert [one["difference"]["mae"] for one in perfect["regions"].values()] == pytest.approx([-20, -3])


@pytest.mark.parametrize(
    ("ending", "stored", "names"),
    [
        (".nii", lambda labels: np.float32(labels) * 1.0000001 - (labels == 0), ["1", "2"]),
        (
            ".png",
            lambda labels: np.uint8([[0, 0, 0], [0, 0, 255], [255] * 3])[labels[..., 0]],
            ["#0000ff", "255"],
        ),
    ],
)
def test_label_maps_as_tools_save_them_give_the_same_scores(ending, stored, names):
    write(ending, stored)
    found = evaluate(*FOLDERS, "--regions=maps")["regions"]
    assert {name: one["bias"] for name, one in found.items()} == dict(zip(names, (-20, 3), strict=True))


@pytest.mark.parametrize(
    ("stored", "cure"),
    [
        (lambda labels: np.float32(labels) / 3, "Threshold it"),
        (lambda labels: np.stack([labels == 1, labels == 2], -1).astype(np.uint8), "as one channel"),
        (
            lambda labels: np.arange(labels.size, dtype=np.int16).reshape(labels.shape),
            "each object had its own",
        ),
    ],
)
def test_what_is_no_map_of_classes_is_refused(stored, cure):
    write(stored=stored)
    with pytest.raises(UserError, match=f"maps.*{cure}"):
        evaluate(*FOLDERS, "--regions=maps")


def test_a_case_without_a_map_is_an_error_or_is_said_to_be_left_out():
    write()
    Path("maps/p0.nii").unlink()
    with pytest.raises(UserError, match=r"(?s)no label map.*p0"):
        evaluate(*FOLDERS, "--regions=maps")
    found = evaluate(*FOLDERS, "--regions=maps", "--partial")
    assert (found["count"], found["regions"]["1"]["count"]) == (3, 2) and "no label map" in found["warnings"][
        0
    ]
