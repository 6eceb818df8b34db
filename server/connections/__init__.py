"""Accepts connections, and answers each client. `session` has the states of a connection."""
