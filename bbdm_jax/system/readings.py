"""The numbered ways of reading and pairing files, which the config and the formats both name."""

LATEST_READING = 4
"""What a new run has as `data.reading`."""
