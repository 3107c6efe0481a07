"""python benchmarks/panel.py SOURCE TARGET ESTIMATE OUTPUTS PICTURE.png [--at SLICE ROW COLUMN]

Draws the README's picture from one volume's files: in three planes, the source, the estimate, two samples,
the width of the interval, the estimate's error and the truth. OUTPUTS is the volume's own folder of
`bbdm sample --samples=2 --summary`.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bbdm_jax.data.grids import Grid
from bbdm_jax.data.planes import centre_of, planes_of
from bbdm_jax.formats.scan import Scan

TITLE_HEIGHT, GAIN = 24, 3


def columns(
    source: np.ndarray, truth: np.ndarray, outputs: Path, estimate: np.ndarray
) -> dict[str, np.ndarray]:
    low, high, first, second = (
        read(*outputs.glob(f"{name}.*")) for name in ("low", "high", "output_0", "output_1")
    )
    return {
        "Source": source * np.percentile(truth, 99.9) / np.percentile(source, 99.9),
        "Estimate": estimate,
        "Sample": first,
        "Another": second,
        "Truth": truth,
        f"90% half-width x{GAIN}": GAIN * (high - low) / 2,
        f"Error x{GAIN}": GAIN * np.abs(estimate - truth),
    }


def panel(volumes: dict[str, np.ndarray], grid: Grid, at: list[int] | None) -> Image.Image:
    truth = volumes["Truth"]
    centre = at or centre_of(truth[..., None])
    rows = [
        [plane.of(one, centre[plane.axis]) for one in volumes.values()]
        for plane in planes_of(grid, truth.shape)
    ]
    width = max(row[0].shape[1] for row in rows)

    def centred(picture: np.ndarray) -> np.ndarray:
        spare = width - picture.shape[1]
        return np.pad(picture, ((0, 0), (spare // 2, spare - spare // 2)))

    values = np.block([list(map(centred, row)) for row in rows]) / np.percentile(truth, 99.9)
    picture = Image.fromarray(
        np.pad(np.clip(255 * values, 0, 255).astype(np.uint8), ((TITLE_HEIGHT, 0), (0, 0)))
    )
    for k, title in enumerate(volumes):
        middle = (k + 0.5) * width, TITLE_HEIGHT / 2
        ImageDraw.Draw(picture).text(middle, title, 255, ImageFont.load_default(16), anchor="mm")
    return picture


def read(file: Path) -> np.ndarray:
    return Scan(str(file)).read()[..., 0].astype(np.float32)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("source", "target", "estimate", "outputs", "picture"):
        parser.add_argument(name, type=Path)
    parser.add_argument(
        "--at", type=int, nargs=3, help="where the planes cross; by default, as in the report"
    )
    args = parser.parse_args()
    shown = columns(read(args.source), read(args.target), args.outputs, read(args.estimate))
    panel(shown, Grid(Scan(str(args.source))), args.at).save(args.picture)
