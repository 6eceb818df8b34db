"""Datagrams in, bytes out. `transfer` is the way in.

`receiver` reads datagrams, `reassembly` makes blocks of them, and `decoder` turns the slices in a block
into content. Nothing here knows a file's name.
"""
