"""Turn a checkpoint of the original PyTorch code into a run."""

import argparse


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--checkpoint", required=True, help="the original's weights, such as last_model.pth")
    parser.add_argument("--original_config", required=True, help="the YAML file they were trained with")
    parser.add_argument("--workdir", required=True, help="the folder for the new run")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.interop.convert import convert

    convert(args.checkpoint, args.original_config, args.workdir)
    return 0
