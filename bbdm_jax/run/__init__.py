"""The workdir: its manifest, checkpoints and lock, and when it may resume."""
