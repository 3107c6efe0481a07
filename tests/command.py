"""Run the command line in this process."""

import logging

from bbdm_jax.cli.main import main


def bbdm(*arguments):
    """Require success, and give the logger back as it was, so that later tests can capture it."""
    log = logging.getLogger("bbdm")
    handlers, propagate, level = log.handlers, log.propagate, log.level
    try:
        assert main(arguments) == 0
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)
