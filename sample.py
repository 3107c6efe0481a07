"""The same as `bbdm sample`."""

import sys

from bbdm_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sample", *sys.argv[1:]]))
