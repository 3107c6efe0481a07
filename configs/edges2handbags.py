"""python train.py --config=configs/edges2handbags.py

The paper's edges to handbags. The pairs and LDM's f4 VQGAN are downloaded on first use.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "edges2handbags"
    config.data.flip = False
    return config
