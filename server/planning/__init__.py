"""Requests in, rows out. No sockets and no names: `planner` is the way in.

A client is known here by the index of its request.
"""
