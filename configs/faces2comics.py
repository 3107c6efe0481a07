"""python train.py --config=configs/faces2comics.py --config.data.manual_dir=DIR

The paper's faces to comics. DIR holds the unpacked faces and comics.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "faces2comics"
    config.data.flip = False
    return config
