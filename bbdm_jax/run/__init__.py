"""The workdir: its description, manifest, checkpoints and lock; the planner; and when a run may resume."""
