"""python benchmarks/panel.py RUN SOURCE.nii.gz TARGET.nii.gz PICTURE.png [--slices 30 42]

Draws the README's picture: for some slices of one volume, the source, the estimate, two samples, the spread
of sixteen, the estimate's error and the truth. Spread and error share one scale, a third of the truth's.
"""

import argparse

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bbdm_jax import Translator
from bbdm_jax.formats.scan import Scan

ZOOM, TITLE_HEIGHT, GAIN = 2, 26, 3


def panel(translator: Translator, source: np.ndarray, truth: np.ndarray, slices: list[int]) -> Image.Image:
    estimate = translator.estimate(source, volume=True)[..., 0]
    samples = translator(source, volume=True, samples=16)[..., 0]
    columns = {
        "Source": source * np.percentile(truth, 99.9) / np.percentile(source, 99.9),
        "Estimate": estimate,
        "Sample": samples[:, 0],
        "Another": samples[:, 1],
        f"Spread x{GAIN}": GAIN * samples.std(1, ddof=1),
        f"Error x{GAIN}": GAIN * np.abs(estimate - truth),
        "Truth": truth,
    }
    grid = np.block([[np.rot90(volume[k]) for volume in columns.values()] for k in slices])
    grey = np.clip(255 * grid / np.percentile(truth, 99.9), 0, 255).astype(np.uint8)
    picture = Image.fromarray(np.pad(grey.repeat(ZOOM, 0).repeat(ZOOM, 1), ((TITLE_HEIGHT, 0), (0, 0))))
    for k, title in enumerate(columns):
        centre = (k + 0.5) * picture.width / len(columns), TITLE_HEIGHT / 2
        ImageDraw.Draw(picture).text(centre, title, 255, ImageFont.load_default(17), anchor="mm")
    return picture


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("run", "source", "target", "picture"):
        parser.add_argument(name)
    parser.add_argument("--slices", type=int, nargs="+", default=[30, 42])
    args = parser.parse_args()
    source, truth = (Scan(file).read()[..., 0].astype(np.float32) for file in (args.source, args.target))
    panel(Translator.load(args.run), source, truth, args.slices).save(args.picture)
