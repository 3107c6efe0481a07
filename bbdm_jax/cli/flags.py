"""Flags that several commands share."""

import argparse
import difflib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from bbdm_jax.errors import UserError
from bbdm_jax.system.locations import locate

if TYPE_CHECKING:
    from bbdm_jax.config.schema import Settings

_PREFIX = "--config."


class Parser(argparse.ArgumentParser):
    """Rejects abbreviated flags, and reports a mistake in one message."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:  # type: ignore[override]
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flag = unknown[0].partition("=")[0]
            nearest = difflib.get_close_matches(flag, self._option_string_actions, 1)
            self.error(f"{flag} is not understood" + (f"; did you mean {nearest[0]}?" if nearest else "."))
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message} (See `{self.prog} --help`.)\n")


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The other arguments, and the values of --config.KEY=VALUE. A key with no value is set true."""
    rest, overrides, waiting = [], {}, ""
    for argument in argv:
        if argument.startswith(_PREFIX):
            key, equals, value = argument.removeprefix(_PREFIX).partition("=")
            overrides[key], waiting = (value, "") if equals else ("true", key)
        elif waiting and not argument.startswith("--"):
            overrides[waiting], waiting = argument, ""
        else:
            rest.append(argument)
            waiting = ""
    return rest, overrides


def add_path(parser: Any, flag: str, metavar: str, help: str, **options: Any) -> None:
    """Add a flag that names a file or folder. All such flags resolve paths in the same way."""
    parser.add_argument(flag, metavar=metavar, type=locate, help=help, **options)


def add_data_flag(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "--data", "DIR", "your pairs: a folder, or a CSV list of them")
    add_side_flags(parser)
    add_path(parser, "--mask", "PLACE", "masks, likewise: only what is above 0 in them counts", default="")
    add_path(parser, "--regions", "PLACE", "label maps of the structures that matter, likewise", default="")


def add_side_flags(parser: Any) -> None:
    add_path(
        parser,
        "--source",
        "PLACE",
        "instead of --data: a folder, or a pattern with *; several, with commas",
        default="",
    )
    add_path(
        parser,
        "--target",
        "PLACE",
        "their targets, likewise. With a list as --data, the two name its columns",
        default="",
    )


def add_config_flags(parser: argparse.ArgumentParser) -> None:
    add_path(
        parser, "--config", "PRESET_OR_FILE", "without it: the workdir's own, or a model chosen for the data"
    )
    add_data_flag(parser)


def add_checkpoint_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--checkpoint",
        choices=("auto", "latest", "best"),
        default="auto",
        help="best is by validation loss (default: the latest, or the best if that costs no guarantee)",
    )


def add_cover_flag(parser: Any) -> None:
    parser.add_argument(
        "--cover",
        choices=("all", "regions"),
        help="where the interval's level holds: over the scan (default), or in the regions of training",
    )


def add_profile_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--profile", action="store_true", help="trace five early steps for TensorBoard")


def changes_from(args: argparse.Namespace) -> dict[str, Any]:
    """The config keys that --data, --source, --target, --mask, --regions and --config.KEY set."""
    from bbdm_jax.config.places import Places

    if args.data == "":
        raise UserError("--data is empty. Give it a folder of pairs.")
    return (
        Places(args.data or "", args.source, args.target, args.mask, args.regions).changes() | args.overrides
    )


def settings_from(args: argparse.Namespace) -> "Settings":
    from bbdm_jax.workflows import setup

    return setup.settings_from(args.config, getattr(args, "workdir", None), changes_from(args))
