"""The curious client: she takes part in a real round, and works out what she can about the others.

`opponents` collects a view of a round, and `inference` turns it into findings. She uses what she
received, her own files and, if she is given one, a copy of the public library. She never sees the truth.
"""
