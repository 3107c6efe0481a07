"""python train.py --config=configs/face_to_label.py --config.data.manual_dir=DIR

The paper's faces to label maps. DIR is the unpacked CelebAMask-HQ.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "celebamask_hq"
    config.data.reverse = True
    config.data.labels = "target"
    config.data.flip = False  # A mirror would swap the left and right classes.
    return config
