"""The scores of models that sample, against closed forms on Gaussians and an independent judge."""

import runpy

import nibabel
import numpy as np
import pytest
from evaluating import evaluate, save, save_samples
from scipy import ndimage, stats

pytestmark = pytest.mark.usefixtures("in_empty_folder")
FOLDERS = "--outputs=out", "--targets=truth"


def gaussians(samples, deviation, bias=0.0, channels=2):
    """A unit Gaussian about a known mean is the truth. The range is 255, so scores are in these units."""
    rng = np.random.default_rng(0)
    for case in range(2):
        mean = rng.uniform(50, 200, (120, 120, channels))
        save(f"truth/{case}.npy", mean + rng.normal(size=mean.shape))
        save_samples(f"out/{case}", mean + rng.normal(bias, deviation, (samples, *mean.shape)))
    return evaluate(*FOLDERS, "--data_range=0,255", metrics="mae,mae_of_mean,crps,spread,coverage")


@pytest.mark.parametrize(("samples", "deviation"), [(2, 1), (5, 1), (24, 1), (4, 0.25), (4, 3)])
def test_crps_spread_and_coverage_have_their_closed_forms(samples, deviation):
    result, folded = gaussians(samples, deviation), np.sqrt(2 / np.pi)
    of_mean = np.sqrt(1 + deviation**2 / samples)
    spread = deviation * np.sqrt(1 + 1 / samples) / of_mean
    student = stats.t(samples - 1)
    assert result["crps"] == pytest.approx(
        folded * np.hypot(1, deviation) - deviation / np.sqrt(np.pi), rel=0.02
    )
    assert result["mae"] == pytest.approx(folded * np.hypot(1, deviation), rel=0.02)
    assert result["mae_of_mean"] == pytest.approx(folded * of_mean, rel=0.02)
    assert result["spread"] == pytest.approx(spread, rel=0.02)
    nominal, observed = map(np.array, result["calibration"].values())
    wanted = 2 * student.cdf(student.ppf((1 + nominal) / 2) * spread) - 1
    np.testing.assert_allclose(observed, wanted, atol=0.01)
    assert result["coverage"] == observed[nominal == 0.9]
    assert deviation != 1 or (result["spread"], result["coverage"]) == pytest.approx((1, 0.9), abs=0.01)


@pytest.mark.parametrize("samples", [1, 3])
def test_one_answer_has_its_mae_as_crps_and_no_coverage(samples):
    result = gaussians(samples, 0, bias=0.3)
    assert result["crps"] == pytest.approx(result["mae"])
    assert [result["spread"], result["coverage"]] == [None if samples == 1 else 0, None]


def test_perfect_samples_have_no_spread_to_report():
    save("truth/a.npy", np.eye(8))
    save_samples("out/a", [np.eye(8)] * 2)
    result = evaluate(*FOLDERS, metrics="spread,mae")
    assert result["spread"] is None and "no error" in result["unavailable"]["spread"]


@pytest.mark.parametrize(("channels", "masked"), [(1, False), (5, False), (1, True)])
def test_swd_between_white_noises_has_its_closed_form(channels, masked):
    """Each projection of a band is Gaussian, and two centred Gaussians are sqrt(2 / pi) |a - b| apart."""
    rng, side = np.random.default_rng(0), 400
    save("truth/a.npy", rng.normal(50, 1, (side, side, channels)))
    save("out/a.npy", rng.normal(20, 4, (side, side, channels)))
    save("mask.npy", np.tri(side, dtype=np.uint8))
    deviations, response = [], np.zeros((129, 129))
    response[64, 64] = 1
    for band in range(3):  # Each band's filter, in the pixels of the full image.
        kernel = np.zeros(8 * 2**band + 1)
        kernel[:: 2**band] = stats.norm.pdf(np.arange(-4, 5))
        blurred = ndimage.convolve1d(ndimage.convolve1d(response, kernel, 0), kernel, 1)
        taps = [np.roll(response - blurred, np.multiply(tap, 2**band), (0, 1)) for tap in np.ndindex(5, 5)]
        covariance = np.kron(np.eye(channels), np.einsum("aij,bij->ab", taps, taps))
        directions = stats.uniform_direction(len(covariance)).rvs(4000, rng)
        deviations.append(np.sqrt(((directions @ covariance) * directions).sum(1)).mean())
        response = blurred
    result = evaluate(*FOLDERS, "--data_range=0,100", *["--mask=mask.npy"] * masked, metrics="swd")
    assert result["swd"] == pytest.approx(3 * np.sqrt(2 / np.pi) * sum(deviations), rel=0.02)


def test_swd_says_when_images_are_too_small_for_it():
    for side, available in ((17, True), (16, False)):
        for folder in ("truth", "out"):
            save(f"{folder}/a.npy", np.eye(side))
        result = evaluate(*FOLDERS, metrics="swd,mae")
        assert result["swd"] == 0 if available else "17x17" in result["unavailable"]["swd"]


def test_they_agree_with_the_independent_judge_on_a_brain(shared, tmp_path):
    targets, rng = shared / "data/brain/val/target", np.random.default_rng(0)
    truth = np.asanyarray(nibabel.load(targets / "patient26.nii.gz").dataobj)
    blurred = ndimage.gaussian_filter(truth.astype(np.float32), 0.8)
    save_samples("out/patient26", [blurred + rng.normal(0, 30, truth.shape) for _ in range(4)], ".nii")
    judge = runpy.run_path(str(shared / "tools/judge.py"))
    samples, truths = judge["load"](tmp_path / "out", targets, None)
    theirs, (low, high) = judge["judge"](samples, truths), np.percentile(truths[0].ravel()[::7], [0.1, 99.9])
    flags = "--outputs=out", f"--targets={targets}", f"--data_range={low},{high}"
    ours = evaluate(*flags, metrics="mae_of_mean,crps,spread,swd")
    found = ours["mae_of_mean"] / 2.55, ours["crps"] / 2.55, ours["spread"], ours["swd"]
    assert found == pytest.approx([theirs[name] for name in ("mae", "crps", "spread", "swd")], abs=1e-3)
