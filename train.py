"""The same as `bbdm train`."""

import sys

from bbdm_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
