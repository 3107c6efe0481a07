"""Confidence intervals, groups, paired differences, and each case's row."""

from pathlib import Path

import numpy as np
import pytest
from evaluating import Page, by_case, evaluate, flat, save
from scipy import stats

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation.intervals import Ratio, margin

pytestmark = pytest.mark.usefixtures("in_empty_folder")
FOLDERS = "--outputs=out", "--targets=truth"


def students(values):
    return pytest.approx(
        stats.t.interval(0.95, len(values) - 1, np.mean(values), stats.sem(values)), rel=0.04
    )


def erring(errors, folder="out"):
    for name, error in errors.items():
        save(f"truth/{name}.png", flat(0))
        save(f"{folder}/{name}.png", flat(error))


@pytest.mark.parametrize("patients", [2, 3, 8, 30])
def test_95_of_100_intervals_hold_the_truth_even_with_few_patients(patients):
    rng, groups = np.random.default_rng(0), np.arange(patients).repeat(4).astype(str)
    held = []
    for _ in range(1000):
        score = Ratio(
            rng.normal(size=patients).repeat(4) + rng.normal(0, 0.3, len(groups)), np.ones(len(groups))
        )
        held.append(abs(score.value) <= margin(groups, score))
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


def test_the_interval_of_a_root_of_a_ratio_is_as_wide_as_it_varies():
    rng, groups = np.random.default_rng(0), np.arange(60).astype(str)
    scores = [Ratio(*rng.gamma(4, size=(2, 60)), 0.5) for _ in range(300)]
    margins = [margin(groups, score) for score in scores]
    assert np.mean(margins) == pytest.approx(2 * np.std([score.value for score in scores]), rel=0.1)


def test_every_mean_has_an_interval_and_one_case_has_none(capsys):
    erring({"a": 100})
    assert evaluate(*FOLDERS)["intervals"] == {"mae": None, "mae_units": None, "bias": None}
    assert "only one case" in capsys.readouterr().out
    erring({"b": 104, "c": 109, "d": 99})
    result = evaluate(*FOLDERS, "--sources=out", metrics="mae,psnr,ssim,crps,mae_of_mean")
    assert result["intervals"]["mae"] == result["baseline_intervals"]["source"]["mae"]
    assert np.subtract(result["intervals"]["mae"], 103).tolist() == students([-3, 1, 6, -4])
    assert len(result["intervals"]) == 7
    assert all(low < result[name] < high for name, (low, high) in result["intervals"].items())
    assert "103.00 +- " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("p{}/x{}", "auto"),
        ("site/sub-0{}_run{}", "auto"),
        ("scan{}_slice_{}", "auto"),
        ("TL{}_t{}", r"TL\d"),
        ("{1}_v{0}", r"._(v\d)"),
    ],
)
def test_whole_patients_are_resampled(name, flag):
    errors = (10, 50, 120)
    erring({name.format(patient, k): error for patient, error in enumerate(errors) for k in range(5)})
    result = evaluate(*FOLDERS, f"--group={flag}")
    assert (result["count"], result["groups"]) == (15, 3) and result["grouped_by"]
    assert np.subtract(result["intervals"]["mae"], 60).tolist() == students(np.subtract(errors, 60))
    assert len({row["group"] for row in by_case()}) == 3
    alone = evaluate(*FOLDERS, "--group=none")
    assert (alone["groups"], alone["grouped_by"]) == (15, None)
    assert np.ptp(alone["intervals"]["mae"]) < np.ptp(result["intervals"]["mae"]) / 3


@pytest.mark.parametrize(
    "heads", ["source,target,split,group", "source,target,split,Patient ID", "noisy,clean,split,slide"]
)
def test_a_lists_column_gives_the_groups(heads):
    erring({str(i): i for i in range(6)})
    rows = [f"out/{i}.png,truth/{i}.png,val,{'ab'[i % 2]}" for i in range(6)]
    Path("pairs.csv").write_text("\n".join([heads, *rows]))
    assert evaluate("--outputs=out", "--data=pairs.csv")["groups"] == 2
    reversed_ = open_dataset(DataSettings(path="pairs.csv", reverse=True)).test
    assert [entry.group for entry in reversed_.cases] == list("ababab")


@pytest.mark.parametrize(
    ("rule", "message"), [("(", "regular expression"), (r"\d", r"(?s)matches nothing.*b")]
)
def test_a_bad_rule_for_groups_is_refused(rule, message):
    erring({"1": 1, "b": 2})
    with pytest.raises(UserError, match=message):
        evaluate(*FOLDERS, f"--group={rule}")


def test_a_paired_interval_finds_a_small_steady_difference():
    errors, more = np.array([10, 60, 110, 160, 210]), np.array([2, 3, 2, 4, 3])
    for folder, own in {"out": errors, "later": errors + more, "mixed": errors[::-1]}.items():
        erring(dict(zip("abcde", own, strict=True)), folder)
    flags = "--outputs=out,later,mixed", "--targets=truth", "--report=report.html"
    first, worse, mixed = evaluate(*flags, metrics="mae,psnr")["results"]
    assert "difference" not in first and worse["intervals"]["mae"][0] < first["mae"]
    difference = worse["difference"]
    assert (difference["against"], difference["count"], difference["mae"]) == ("out", 5, pytest.approx(2.8))
    assert difference["intervals"]["mae"] == students(more)
    assert mixed["difference"]["intervals"]["mae"] == students(errors[::-1] - errors)
    verdicts = [
        text for text in Page("report.html").text if text in ("better", "worse", "no clear difference")
    ]
    assert verdicts == ["worse", "no clear difference"] * 2 + ["no clear difference"] * 3
    assert [row["label"] for row in by_case("report.cases.csv")] == np.repeat(
        ["out", "later", "mixed"], 5
    ).tolist()


def test_only_cases_with_the_same_truth_are_paired(caplog):
    erring({"a": 10, "b": 20, "c": 90})
    erring({"b": 21, "c": 91}, "some")
    for name in "abc":
        save(f"small/{name}.png", flat(5)[:4, :4])
    _, some, small = evaluate("--outputs=out,some,small", "--targets=truth", "--partial")["results"]
    assert (some["difference"]["count"], some["difference"]["mae"]) == (2, pytest.approx(1))
    assert small["difference"] == {"against": "out", "count": 0, "intervals": {}}
    assert "only 2 case(s), and only those are paired" in caplog.text


def test_names_stay_text_in_the_csv_and_no_other_file_is_replaced():
    names = ["=1+1", "+a", "-b", "@c", 'plain, "quoted"']
    erring(dict.fromkeys(names, 1))
    evaluate(*FOLDERS, "--csv=rows.csv")
    assert {row["case"] for row in by_case("rows.csv")} == {f"'{name}" for name in names[:4]} | {names[4]}
    evaluate(*FOLDERS, "--csv=rows.csv")
    evaluate(*FOLDERS, "--csv=")
    assert not Path("result.cases.csv").exists()
    Path("mine.csv").write_text("source,target\n")
    with pytest.raises(UserError, match="another --csv"):
        evaluate(*FOLDERS, "--csv=mine.csv")
    with pytest.raises(UserError, match="both name"):
        evaluate(*FOLDERS, "--csv=new", "--report=new")
