"""Puts requests into rounds, and runs each round. `scheduler` decides when a request starts."""
