"""Codes for rounds of many wants and unequal lengths. `planner` is the way in.

Here a client is a machine with any number of wants, and a message may be cut into pieces that go into
different rows. Sets of clients, of messages and of rows are bit masks, so one operation looks at all of them.
"""
