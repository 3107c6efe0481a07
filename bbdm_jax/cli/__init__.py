"""Flags and messages of the `bbdm` command."""
