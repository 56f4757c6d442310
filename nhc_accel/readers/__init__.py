"""`read_networks`: from the files and objects that people have to Networks."""

from nhc_accel.readers.reading import read_networks

__all__ = ["read_networks"]
