"""python train.py --config=configs/celebamask_f4.py --config.data.manual_dir=DIR

The paper's label maps to faces, on 64x64x3 latents. DIR is the unpacked CelebAMask-HQ.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "celebamask_hq"
    config.data.labels = "source"
    config.data.flip = False  # A mirror would swap the left and right classes.
    return config
