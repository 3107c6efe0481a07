"""Run the command line in this process."""

from bbdm_jax.cli.main import main


def bbdm(*arguments):
    assert main(arguments) == 0
