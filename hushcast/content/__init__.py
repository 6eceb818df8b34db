"""Bytes on a disk, known by their hash: scanning, hashing, spans and safe writes. No network."""
