"""Scores are those of the files' own numbers, whatever their type, range, shape or mask."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pytest
from evaluating import by_case, evaluate, flat, save, save_samples
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from bbdm_jax.errors import UserError
from bbdm_jax.evaluation import fidelity

pytestmark = pytest.mark.usefixtures("in_empty_folder")
FOLDERS = "--outputs=out", "--targets=truth"
TYPES = {  # The lowest value of a type's images, at two offsets, and how far they reach above it.
    "uint8": ((0, 100), 120),
    "int8": ((-100, 0), 90),
    "uint16": ((0, 60_000), 4000),
    "int16": ((-1000, -30_000), 3000),
    "int32": ((-500, 2**24), 300_000),
    "float32": ((-1e-3, 0.02), 2e-3),
    "float64": ((-40, 1e5), 80),
}


def expected(output, truth, span, mask=None):
    """scikit-image's and NumPy's figures for arrays whose last axis is channels."""
    output, truth = output.astype(float), truth.astype(float)
    similarity, each = structural_similarity(truth, output, data_range=span, channel_axis=-1, full=True)
    if mask is not None:
        whole = (slice(3, -3),) * mask.ndim
        similarity, output, truth = each[whole][mask[whole]].mean(), output[mask], truth[mask]
    error = np.abs(output - truth).mean()
    psnr = peak_signal_noise_ratio(truth, output, data_range=span)
    return {"psnr": psnr, "ssim": similarity, "mae_units": error, "mae": 255 * error / span}


def assert_scores(result, wanted):
    for name, value in wanted.items():
        assert result[name] == pytest.approx(value, **{"rel" if name == "mae_units" else "abs": 1e-5}), name


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(list(TYPES)),
    st.integers(0, 1),
    st.sampled_from([1, 2, 3, 4, 6]),
    st.sampled_from([(), (7,), (12,)]),
    st.sampled_from(["plain", "offset", "blank", "hot"]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2**16),
)
def test_psnr_ssim_and_mae_are_those_of_the_raw_arrays(
    dtype, offset, channels, depth, kind, mask, real, seed
):
    rng, (lows, reach) = np.random.default_rng(seed), TYPES[dtype]
    low, span, ending, wanted = lows[offset], reach / 30 if kind == "hot" else reach, ".npy", []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case in range(2):
            shape, ending = (9 + case, 11, *depth, channels), ".nii" if depth else ending
            truth = rng.uniform(0, span, shape)
            output = 0.8 * truth + rng.uniform(0, span / 5, shape) + span / 30 * (kind == "offset")
            if kind == "blank":
                truth[..., :4, :] = output[..., :4, :] = 0
            if kind == "hot":
                truth[4, 4] = reach
            truth, output = (low + truth).astype(dtype), (low + output).astype("float64" if real else dtype)
            inside = rng.random(shape[:-1]) < 0.6
            inside[4, 4] = True
            for place, values in {"truth": truth, "out": output, "mask": inside.astype(np.uint8)}.items():
                save(f"{place}/{case}{ending}", values)
            wanted.append(expected(output, truth, span, inside if mask else None))
        flags = [f"--data_range={low!r},{low + span!r}"] + ["--masks=mask"] * mask
        result = evaluate(*FOLDERS, *flags, metrics="psnr,ssim,mae")
        rows = by_case()
    assert (result["count"], result["slices"]) == (2, 2 * (*depth, 1)[0])
    assert_scores(result, {name: np.mean([one[name] for one in wanted]) for name in wanted[0]})
    for row, one in zip(rows, wanted, strict=True):
        assert_scores({name: float(row[name]) for name in one}, one)


def test_ssim_sees_an_offset_in_values_near_zero():
    truth = np.random.default_rng(0).normal(10, 15, (32, 32, 1)).astype(np.int16)
    save("truth/ct.tif", truth)
    save("out/ct.tif", truth + 40)
    result = evaluate(*FOLDERS, "--data_range=-1000,2000", metrics="ssim,mae")
    assert_scores(result, {"ssim": expected(truth + 40, truth, 3000)["ssim"], "mae_units": 40})
    assert result["ssim"] < 0.6


def test_blank_slices_do_not_count_as_perfect_cases():
    truth = np.zeros((16, 16, 20), np.float32)
    truth[..., 8:12] = np.random.default_rng(0).uniform(0, 1000, (16, 16, 4))
    save("truth/head.nii.gz", truth)
    save("out/head.nii.gz", truth * 0.8)
    result = evaluate(*FOLDERS, "--data_range=0,1000", metrics="psnr,ssim")
    wanted = expected(truth[..., None] * 0.8, truth[..., None], 1000)
    assert_scores(result, {name: wanted[name] for name in ("psnr", "ssim")})
    assert result["psnr"] < 30 and result["count"] == 1
    assert any("80% of the targets is flat background" in warning for warning in result["warnings"])


@pytest.mark.parametrize("background", [-1000, 0, 1000])
def test_a_flat_background_of_any_value_is_pointed_out(background):
    truth = np.random.default_rng(0).uniform(-1000, 1000, (20, 20, 2))
    truth[:12] = background
    save("truth/a.npy", truth)
    save_samples("out/a", [truth - 1, truth + 1])
    save("mask.npy", np.tri(20))
    assert (
        "60% of the targets" in evaluate(*FOLDERS, "--report=report.html", metrics="coverage")["warnings"][0]
    )
    assert "The background flatters" in Path("report.html").read_text()
    assert not evaluate(*FOLDERS, "--mask=mask.npy")["warnings"]


def test_blank_images_do_not_lift_psnr_either():
    save("truth/blank.png", flat(0))
    save("out/blank.png", flat(0))
    assert evaluate(*FOLDERS, metrics="psnr")["psnr"] == 100
    save("truth/slice.png", flat(100))
    save("out/slice.png", flat(151))
    result = evaluate(*FOLDERS, metrics="psnr")
    assert result["psnr"] == pytest.approx(20 * np.log10(5))
    assert any("PSNR leaves out 1 case" in warning for warning in result["warnings"])
    assert by_case()[0]["psnr"] == "inf"


@pytest.mark.parametrize("hot", ["truth", "out"])
def test_nothing_is_clipped(hot):
    plain = np.random.default_rng(0).uniform(0, 1, (32, 32, 1)).astype(np.float32)
    images = {"truth": plain.copy(), "out": plain + np.float32(0.01)}
    images[hot][5, 5] = 30
    for folder, image in images.items():
        save(f"{folder}/a.tif", image)
    result = evaluate(*FOLDERS, "--data_range=0,1", metrics="psnr,ssim,mae")
    assert_scores(result, expected(images["out"], images["truth"], 1))


@pytest.mark.parametrize("shape", [(40, 9, 8, 2), (1, 60, 8, 2), (3, 9, 8, 1)])
def test_large_cases_are_scored_in_parts_to_the_same_figures(monkeypatch, shape):
    rng = np.random.default_rng(0)
    arrays = rng.random((3, *shape)), rng.random(shape), np.ones(shape[-1]), rng.random(shape[:3]) < 0.5
    whole = fidelity.errors(*arrays), fidelity.ssim(*arrays)
    monkeypatch.setattr(fidelity, "_PART", 5)
    np.testing.assert_allclose(np.hstack(fidelity.errors(*arrays)), np.hstack(whole[0]))
    np.testing.assert_allclose(fidelity.ssim(*arrays), whole[1])


def test_ssim_of_thin_volumes_tiny_images_and_masks_on_the_rim():
    (output, truth), one = np.random.default_rng(0).random((2, 3, 9, 9, 1)), np.ones(1)
    maps = [
        structural_similarity(*pair, data_range=1, channel_axis=-1, full=True)
        for pair in zip(output, truth, strict=True)
    ]
    everywhere = np.ones((3, 9, 9), bool)
    assert fidelity.ssim(output[None], truth, one, everywhere) == pytest.approx(np.mean([m[0] for m in maps]))
    rim = ~everywhere
    rim[1, 0] = True
    assert fidelity.ssim(output[None], truth, one, rim) == pytest.approx(maps[1][1][0].mean())
    tiny = truth[:1, :3, :4]
    assert fidelity.ssim(tiny[None], tiny, one, everywhere[:1, :3, :4]) == pytest.approx(1)


def test_each_channel_is_held_against_its_own_range():
    truth = np.zeros((1, 8, 8, 2))
    errors = fidelity.errors(truth[None] + [1, 30], truth, np.array([10, 100]), np.ones((1, 8, 8), bool))
    assert (errors.absolute, errors.units) == pytest.approx((0.2, 15.5))


def test_a_resized_truth_is_owned_up_to(caplog):
    save("truth/a.png", np.kron(flat(7), np.ones((2, 2, 1), np.uint8)))
    save("out/a.png", flat(9))
    result = evaluate(*FOLDERS, "--report=report.html")
    assert result["mae"] == pytest.approx(2)
    for said in (result["warnings"][0], caplog.text, Path("report.html").read_text()):
        assert "truth was resized" in said and "a: 16x16 to 8x8" in said
    save("truth/a.png", flat(7))
    assert "resized" not in str(evaluate(*FOLDERS)["warnings"])


def test_outputs_of_another_number_type_are_rescaled_only_aloud():
    truth = np.arange(8 * 8 * 3, dtype=np.uint8).reshape(8, 8, 3)
    save("truth/a.png", truth)
    save("out/a.npy", truth / 255)
    result = evaluate(*FOLDERS)
    assert result["mae"] < 1e-4 and "Outputs were rescaled" in result["warnings"][0]
    save("out/a.npy", truth - 2.5)
    result = evaluate(*FOLDERS)
    assert (result["mae"], result["warnings"]) == (pytest.approx(2.5), [])


def test_a_dark_slice_of_a_volume_keeps_the_volumes_units():
    truth = np.zeros((8, 8, 3), np.uint8)
    truth[..., 2] = 200
    save("truth/a.nii", truth)
    save("out/a.nii", truth + np.float32(0.5))
    assert evaluate(*FOLDERS)["mae"] == pytest.approx(0.5)


def test_a_volume_of_other_depth_or_place_is_not_passed_over():
    volume = np.random.default_rng(0).random((8, 8, 4), np.float32)
    save("truth/a.nii", volume)
    save("out/a.nii", volume[..., :3])
    with pytest.raises(UserError, match=r"a\.nii has 3 slice"):
        evaluate(*FOLDERS, "--partial")
    save("out/a.nii", volume, np.diag([-1, 1, 1, 1]))
    assert "Outputs lie elsewhere in space" in evaluate(*FOLDERS)["warnings"][0]


def test_a_volume_may_come_as_a_file_for_each_slice():
    volume = np.random.default_rng(0).random((8, 8, 3), np.float32)
    save("truth/a.nii", volume)
    for z in range(3):
        save_samples(f"out/a/slice_{z:04d}", [volume[..., z] + z, volume[..., z] - z], ".tif")
    result = evaluate(*FOLDERS)
    assert (result["count"], result["samples"], result["mae_units"]) == (1, 2, pytest.approx(1))


@pytest.mark.parametrize(("gain", "bias", "error"), [(1, 0, 0.5), (50, 9, 0)])
def test_the_source_is_copied_in_the_way_that_errs_less(gain, bias, error):
    truth = np.random.default_rng(0).uniform(0, 100, (8, 8, 1))
    source = gain * truth + bias
    source[source.argmax() // 8, source.argmax() % 8] += 32 * (gain == 1)
    for folder, image in {"truth": truth, "out": truth, "given": source}.items():
        save(f"{folder}/a.npy", image)
    result = evaluate(*FOLDERS, "--sources=given", metrics="mae_units")
    assert result["baselines"]["source"]["mae_units"] == pytest.approx(error, abs=1e-3)


@pytest.fixture
def halves():
    """Two cases whose left halves err by 10, and whose right halves by 50. The mask of the left half."""
    left = np.zeros((8, 8, 1), np.uint8)
    left[:, :4] = 1
    for name in ("p1_ct", "p2_ct"):
        save(f"truth/{name}.png", flat(100))
        save(f"out/{name}.png", flat(150) - 40 * left)
    return left


@pytest.mark.parametrize(
    ("files", "flag"),
    [
        ("m/p{}_ct.png", "--masks=m"),
        ("m/p{}_mask.tif", "--mask=m"),
        ("m/mask_p{}_ct.npy", "--mask=m"),
        ("m/p{}/body.png", "--mask=m/*/body.png"),
        ("m/p{}_body.png", "--mask=m/*_body.png"),
        ("m/one.png", "--mask=m/one.png"),
    ],
)
def test_masks_are_found_by_name(halves, files, flag):
    for patient in (1, 2, 3):
        save(files.format(patient), halves if patient < 3 or "{" not in files else 1 - halves)
    result = evaluate(*FOLDERS, flag)
    assert (result["mae"], result["count"]) == (pytest.approx(10), 2)
    assert result["mask"].endswith(flag.partition("=")[2])


def test_masks_follow_splits_and_patients_folders(halves):
    for split, mask in {"train": 1 - halves, "val": halves}.items():
        save(f"m/{split}/p/mask.png", mask)
        save(f"data/{split}/source/p/a.png", flat(0))
        save(f"data/{split}/target/p/a.png", flat(100))
    save("made/p/a.png", flat(150) - 40 * halves)
    assert evaluate("--outputs=made", "--data=data", "--mask=m/val/*/mask.png")["mae"] == pytest.approx(10)
    for split in ("train", "val"):
        Path(f"m/{split}/p/mask.png").rename(f"m/{split}/p/a.png")
    assert evaluate("--outputs=made", "--data=data", "--mask=m")["mae"] == pytest.approx(10)


def test_a_mask_that_may_not_be_what_was_meant_is_pointed_out(halves):
    for name in ("p1_ct", "p2_ct"):
        save(f"named/{name}_mask.png", halves)
        save(f"guessed/{name[:2]}_mr.png", halves)
    assert "Mask" not in str(evaluate(*FOLDERS, "--mask=named")["warnings"])
    assert "guessed/p1_mr.png to p1_ct" in evaluate(*FOLDERS, "--mask=guessed")["warnings"][0]
    Image.fromarray(255 * halves.repeat(4, -1)).save("transparent.png")
    assert "leaves nothing out" in evaluate(*FOLDERS, "--mask=transparent.png")["warnings"][0]


def test_a_jpeg_masks_noise_is_outside(halves):
    Image.fromarray(255 * halves[..., 0]).save("mask.jpg", quality=30)
    assert np.asarray(Image.open("mask.jpg"))[:, 4:].any()
    assert evaluate(*FOLDERS, "--mask=mask.jpg")["mae"] == pytest.approx(10)


@pytest.mark.parametrize("empty", [False, True])
def test_a_case_without_a_mask_is_not_dropped_unasked(halves, empty):
    save("m/p1_ct.png", halves)
    if empty:
        save("m/p2_ct.png", 0 * halves)
    with pytest.raises(UserError, match=r"(?s)--partial.*p2_ct"):
        evaluate(*FOLDERS, "--mask=m")
    result = evaluate(*FOLDERS, "--mask=m", "--partial")
    assert result["count"] == 1 and "1 case(s) are left out" in result["warnings"][0]


def test_a_mask_on_another_grid_is_refused_and_one_on_the_truths_is_resized_with_it(halves):
    save("mask.png", halves.repeat(2, 0))
    with pytest.raises(UserError, match=r"mask\.png is 16x8, but .*p1_ct\.png is 8x8"):
        evaluate(*FOLDERS, "--mask=mask.png")
    for name in ("p1_ct", "p2_ct"):
        save(f"truth/{name}.png", flat(100).repeat(2, 0))
    assert evaluate(*FOLDERS, "--mask=mask.png")["mae"] == pytest.approx(10)


def test_what_lies_outside_the_mask_changes_no_score():
    """But for SSIM, whose windows reach three pixels out."""
    rng, inside = np.random.default_rng(0), np.zeros((24, 24, 3), np.uint8)
    inside[5:17, 3:14, 1:] = 1
    truth, *samples = rng.random((4, 24, 24, 3), np.float32)
    save("mask.nii", inside)
    names, results = "mae,mae_of_mean,psnr,lpips,crps,spread,coverage,diversity,swd", []
    for junk in (0, 50 * rng.random(truth.shape, np.float32) * (1 - inside)):
        save("truth/a.nii", truth - junk)
        save_samples("out/a", [sample + junk for sample in samples], ".nii")
        result = evaluate(*FOLDERS, "--mask=mask.nii", "--data_range=0,1", metrics=names)
        results.append([result[name] for name in names.split(",")])
    assert all(results[0]) and results[0] == results[1]
