"""Writes to the client's folder, for `get` and `sync` alike. Start at `folder_update`.

`download_job` gathers the bytes that a plan lacks. `installing` gives them their names, `applying` does the
rest of the plan, and every change that these two make goes through `writer`.
"""
