"""TFDS builders for the paper's datasets, which TFDS does not have."""
