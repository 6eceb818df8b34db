"""The client's folder: what it holds, what it lacks, and how new files get there. Start at `download_job`.

This is where the client turns names into content, and content back into names.
"""
