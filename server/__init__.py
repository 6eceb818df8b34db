"""The server. It batches clients' requests into rounds, plans each round, and delivers it.

`service` joins the parts. `connections` reads a request, `rounds` hands it to `planning`, and `delivery`
sends the rows that come back.
"""
