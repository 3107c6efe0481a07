"""`python -m bbdm_jax` is the `bbdm` command."""

import sys

from bbdm_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
