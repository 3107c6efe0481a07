"""Networks in Flax NNX, channels last. They know nothing of bridges or files."""
