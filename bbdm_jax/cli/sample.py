"""`bbdm sample`."""

import argparse

from bbdm_jax.cli.flags import add_checkpoint_flag, add_cover_flag, add_path, add_side_flags
from bbdm_jax.errors import log

_PASSED_ON = (
    "workdir output checkpoint precision input data source target mask steps seed samples summary trajectory "
    "overwrite batch_size eta estimate level cover"
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_path(parser, "--workdir", "RUN", "a run's folder or exported file (default: the latest under runs/)")
    sources = parser.add_mutually_exclusive_group()
    add_path(sources, "--input", "FILE_OR_DIR", "source images alone; a pattern with *; several, with commas")
    add_path(sources, "--data", "DIR", "pairs whose held-out split to take (default: the run's)")
    add_side_flags(parser)
    add_path(parser, "--mask", "PLACE", "masks: outside them the outputs hold no data", default="")
    add_path(parser, "--output", "DIR", "where to write (default: samples/ in the workdir)")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="network calls for each image (default: the run's sample.steps)",
    )
    add("--samples", type=int, default=1, metavar="N", help="outputs for each input (default: 1)")
    add("--seed", type=int, default=0, metavar="N", help="seeds the noise (default: 0)")
    add("--eta", type=float, help="fresh noise at each step, from 0 to 1 (default: as the run's config says)")
    add("--estimate", action="store_true", help="write the point estimate instead of a sample")
    add("--summary", action="store_true", help="also write mean, spread and the interval (low, high)")
    add("--level", type=float, help="the prediction interval's coverage (default: 0.9)")
    add_cover_flag(parser)
    add("--trajectory", action="store_true", help="also write the states from source to target")
    add(
        "--overwrite",
        action="store_true",
        help="replace files that bbdm did not write, and results of other inputs of the same name",
    )
    add_checkpoint_flag(parser)
    add("--precision", choices=("auto", "float32", "bfloat16"), help="default: the run's")
    add("--batch_size", type=int, metavar="N", help="images on this host's devices at once")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.workflows.sample import sample

    output, result = sample(**{name: getattr(args, name) for name in _PASSED_ON.split()})
    done_before = f" ({result.skipped} more were already there)" if result.skipped else ""
    log.info(f"Translated {result.written} input(s) into {output}{done_before}.")
    if result.failures:
        log.error(
            "\n  ".join([f"Error: {len(result.failures)} input(s) were not translated:", *result.failures])
        )
    return 1 if result.failures else 0
