"""The curious client: an opponent in a real round, which works out what it can about the others.

`opponents` collects a view of a round, and `inference` turns that into findings. An opponent uses what it
received, its own files and, if it is given one, a copy of the library. It never sees the truth.

It has only whole files, so here a "file" is a content id, and goes by the first of its names.
"""
