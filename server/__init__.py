"""The server. It gathers clients' requests into rounds, plans each round, and delivers it.

`server` accepts a connection and `session` talks to it. `rounds` hands the requests to `planning`,
and the rows that come back to `delivery`.
"""
