"""Turning sources into targets with a trained run."""
