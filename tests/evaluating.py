"""`bbdm evaluate` on files that a test writes into the current folder."""

import argparse
import csv
import html.parser
import json
from pathlib import Path

import nibabel
import numpy as np

from bbdm_jax.cli import evaluate as command
from bbdm_jax.formats import known
from bbdm_jax.formats.scan import encode


def evaluate(*flags, metrics="mae"):
    parser = argparse.ArgumentParser()
    command.add_flags(parser)
    assert command.run(parser.parse_args([f"--metrics={metrics}", "--json=result.json", *flags])) == 0
    return json.loads(Path("result.json").read_text())


def by_case(path="result.cases.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def save(name, pixels, affine=None):
    """An image is [H, W, C]. A volume is as NIfTI holds it: [H, W, slices], and maybe channels."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if ".nii" in path.name:
        affine = np.eye(4) if affine is None else affine
        nibabel.save(nibabel.Nifti1Image(pixels, affine, dtype=pixels.dtype), path)
    else:
        path.write_bytes(encode(np.atleast_3d(pixels)[None], known.by_name(path.name)))


def save_samples(name, samples, ending=".npy"):
    for k, sample in enumerate(samples):
        save(f"{name}/output_{k}{ending}", sample)


def flat(value, width=8):
    return np.full((8, width, 3), value, np.uint8)


def side_by_side(left, right):
    return np.concatenate([flat(left), flat(right)], axis=1)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data.strip())
