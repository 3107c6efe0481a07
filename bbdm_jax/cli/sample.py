"""`bbdm sample`."""

import argparse
import logging

from bbdm_jax.cli import flags
from bbdm_jax.locations import locate

log = logging.getLogger("bbdm")
_PASSED_ON = "input data steps seed samples summary trajectory overwrite batch_size eta"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--workdir", metavar="DIR", type=locate, help="the run (default: the latest under runs/)")
    sources = parser.add_mutually_exclusive_group()
    sources.add_argument("--input", metavar="FILE_OR_DIR", type=locate, help="source images alone")
    sources.add_argument(
        "--data", metavar="DIR", type=locate, help="pairs whose held-out split to take (default: the run's)"
    )
    add("--output", metavar="DIR", type=locate, help="where to write (default: samples/ in the workdir)")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="network calls for each image (default: the run's sample.steps)",
    )
    add("--samples", type=int, default=1, metavar="N", help="outputs for each input (default: 1)")
    add("--seed", type=int, default=0, metavar="N", help="decides the noise (default: 0)")
    add("--eta", type=float, help="fresh noise at each step, from 0 to 1 (default: as the run's config says)")
    add("--summary", action="store_true", help="also write the samples' mean and per-pixel spread")
    add("--trajectory", action="store_true", help="also write the walk from source to target")
    add(
        "--overwrite",
        action="store_true",
        help="replace files that bbdm did not write, and results of other inputs of the same name",
    )
    add("--checkpoint", choices=("latest", "best"), default="latest", help="best is by validation loss")
    add("--precision", choices=("auto", "float32", "bfloat16"), help="default: the run's")
    add("--batch_size", type=int, metavar="N", help="images on this host's devices at once")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.translation.job import translate_files
    from bbdm_jax.translation.translator import Translator

    translator = Translator.load(flags.workdir_from(args), args.checkpoint, args.precision)
    translator.batch_size = args.batch_size or translator.batch_size
    output = args.output or translator.run.path / "samples"
    result = translate_files(
        translator, output=output, **{name: getattr(args, name) for name in _PASSED_ON.split()}
    )
    done_before = f" ({result.skipped} more were already there)" if result.skipped else ""
    log.info(f"Translated {result.written} input(s) into {output}{done_before}.")
    if result.failures:
        log.error(
            "\n  ".join([f"Error: {len(result.failures)} input(s) were not translated:", *result.failures])
        )
    return 1 if result.failures else 0
