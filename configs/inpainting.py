"""python train.py --config=configs/inpainting.py --config.data.manual_dir=DIR

The paper's inpainting. DIR is the unpacked Visual Genome; for other photos, pass --data=DIR instead.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "visual_genome"
    config.data.task = "inpainting"
    config.data.holdout = 0.02
    config.data.flip = False
    return config
