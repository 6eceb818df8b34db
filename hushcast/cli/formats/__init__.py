"""Reads the instances and matrices that users give to commands. `problems` is the way in."""
