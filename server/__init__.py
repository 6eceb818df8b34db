"""The server: library, gathering, encoding, pacing and repair."""
