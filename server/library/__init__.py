"""The served folder: scanning, watching and hashing it, and the snapshots that result."""
