"""The peer of against_unet.py: a plain U-Net of 0.94M parameters in PyTorch, from NIfTI files to NIfTI files.

    python benchmarks/plain_unet.py eager|compiled train FOLDER WEIGHTS [--steps=1000]
    python benchmarks/plain_unet.py eager|compiled translate SOURCE WEIGHTS --output=FILE

It is tuned with channels_last, fused Adam, our allocator settings, and bfloat16 where there are units for it.
"""

# ruff: noqa: E402

from bbdm_jax.system import allocator, cores

allocator.keep_freed_blocks()

import argparse
import itertools
from pathlib import Path

import nibabel
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
HAS_BFLOAT16 = torch.cuda.get_device_capability() >= (8, 0) if DEVICE == "cuda" else cores.have_bfloat16()
torch.backends.cudnn.benchmark = True
WIDTHS = (24, 48, 96, 160)
BATCH, CROP = 8, 64


def _block(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, width, 3, padding=1),
        nn.LeakyReLU(0.1, inplace=True),
        nn.Conv2d(width, width, 3, padding=1),
        nn.LeakyReLU(0.1, inplace=True),
    )


class UNet(nn.Module):
    """Takes and gives values in the files' own units. `ranges` holds each side's low and high."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(itertools.starmap(_block, itertools.pairwise((1, *WIDTHS))))
        self.up = nn.ModuleList(_block(deep + own, own) for deep, own in itertools.pairwise(WIDTHS[::-1]))
        self.last = nn.Conv2d(WIDTHS[0], 1, 1)
        self.register_buffer("ranges", torch.zeros(2, 2))

    def forward(self, source: Tensor) -> Tensor:
        (low, high), (target_low, target_high) = self.ranges
        x, skips = (2 * (source - low) / (high - low) - 1).contiguous(memory_format=torch.channels_last), []
        for level, block in enumerate(self.down):
            x = block(functional.max_pool2d(x, 2) if level else x)
            skips.append(x)
        for block, skip in zip(self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([functional.interpolate(x, skip.shape[2:]), skip], 1))
        return target_low + (self.last(x).float() + 1) / 2 * (target_high - target_low)


def _autocast() -> torch.autocast:
    return torch.autocast(DEVICE, torch.bfloat16, enabled=HAS_BFLOAT16)


def _slices(volume: nibabel.Nifti1Image) -> np.ndarray:
    return np.moveaxis(volume.get_fdata(dtype=np.float32), 2, 0)


def _crop(pairs: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    pair = pairs[rng.integers(len(pairs))]
    y, x = (rng.integers(side - CROP + 1) for side in pair.shape[1:])
    return pair[:, y : y + CROP, x : x + CROP][:, :: rng.choice((-1, 1))]  # The first axis is left to right.


def train(unet: UNet, folder: Path, steps: int) -> None:
    """L1, and Adam at 1e-3 that falls to zero over the second half."""
    pairs = []
    for path in sorted((folder / "source").iterdir()):
        sides = [_slices(nibabel.load(folder / side / path.name)) for side in ("source", "target")]
        pairs += list(np.stack(sides, 1))
    ranges = np.percentile(np.concatenate([pair.reshape(2, -1) for pair in pairs], 1), (0.1, 99.9), 1).T
    unet.ranges.copy_(torch.from_numpy(ranges))
    optimizer, rng = torch.optim.Adam(unet.parameters(), 1e-3, fused=True), np.random.default_rng(0)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, 2 - 2 * step / steps))
    for _ in range(steps):
        batch = torch.from_numpy(np.stack([_crop(pairs, rng) for _ in range(BATCH)])).to(DEVICE)
        with _autocast():
            loss = functional.l1_loss(unet(batch[:, :1]), batch[:, 1:]) * 2 / np.ptp(ranges[1])
        loss.backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


@torch.no_grad()
def translate(unet: UNet, source: Path, output: Path) -> None:
    volume = nibabel.load(source)
    with _autocast():
        parts = [unet(part.to(DEVICE)).cpu() for part in torch.tensor(_slices(volume))[:, None].split(BATCH)]
    values = np.moveaxis(torch.cat(parts)[:, 0].numpy(), 0, 2).round().astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(values, volume.affine), output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("way", choices=("eager", "compiled"))
    parser.add_argument("job", choices=("train", "translate"))
    parser.add_argument("input", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args()
    torch.manual_seed(0)
    unet = UNet().to(DEVICE, memory_format=torch.channels_last)
    if args.way == "compiled":
        unet.compile()
    if args.job == "train":
        train(unet, args.input, args.steps)
        torch.save(unet.state_dict(), args.weights)
    else:
        unet.load_state_dict(torch.load(args.weights, weights_only=True))
        translate(unet, args.input, args.output)


if __name__ == "__main__":
    main()
