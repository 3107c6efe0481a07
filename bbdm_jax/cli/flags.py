"""Flags that several commands share."""

import argparse
import difflib
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from bbdm_jax.errors import UserError
from bbdm_jax.locations import locate

if TYPE_CHECKING:
    from ml_collections import ConfigDict

_PREFIX = "--config."


class Parser(argparse.ArgumentParser):
    """Takes no abbreviations, and answers a mistake with one message."""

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


def add_data_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", metavar="DIR", type=locate, help="your pairs: a folder, or a CSV list of them"
    )


def add_config_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="PRESET_OR_FILE",
        type=locate,
        help="without it: the workdir's own, or a model chosen for the data",
    )
    add_data_flag(parser)


def add_profile_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--profile", action="store_true", help="trace five early steps for TensorBoard")


def changes_from(args: argparse.Namespace) -> dict[str, Any]:
    """The config keys that --data and --config.KEY set."""
    if args.data == "":
        raise UserError("--data is empty. Give it a folder of pairs.")
    return ({"data.path": args.data} if args.data else {}) | args.overrides


def config_from(args: argparse.Namespace) -> "ConfigDict":
    """--config, or else the config of the run in --workdir, or else the defaults; then the changes."""
    from bbdm_jax import config as configs
    from bbdm_jax.run import Run

    workdir = getattr(args, "workdir", None)
    if args.config:
        config = configs.load(args.config)
    elif workdir and Run.exists(workdir) and (run := Run.open(workdir)).has_weights():
        config = run.config
    else:
        config = configs.defaults()
    return configs.override(config, changes_from(args))


def workdir_from(args: argparse.Namespace) -> Any:
    """--workdir, or else the latest run, which is then named."""
    from bbdm_jax.run import latest_workdir

    if args.workdir:
        return args.workdir
    workdir = latest_workdir()
    logging.getLogger("bbdm").info(f"Using the latest run, {workdir}.")
    return workdir
