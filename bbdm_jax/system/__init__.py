"""Paths, atomic writes, downloads, hosts, devices and the compiler. Nothing here knows of images."""
