"""Rows in, datagrams out. `multicast` sends to the group, and `private` to a client that it does not reach.

`schedule`, `repairs`, `receiver_set`, `receiver_state`, `rate` and `pacing` decide what to send and when.
They are given the time and touch no socket, so the tests run them on a simulated link.
"""
