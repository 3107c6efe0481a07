"""`bbdm export`."""

import argparse

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "--workdir", "RUN", "the run (default: the latest under runs/)")
    add_path(
        parser,
        "--output",
        "FILE",
        "model.safetensors, model.onnx, or model.zip for BioImage.IO",
        required=True,
    )
    flags.add_checkpoint_flag(parser)
    parser.add_argument("--level", type=float, help="of the interval in .onnx and .zip (default: 0.9)")
    flags.add_cover_flag(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace a file that holds something else")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.workflows.export import export

    export(args.workdir, args.output, args.checkpoint, args.overwrite, args.level, args.cover)
    return 0
