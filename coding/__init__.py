"""Index coding over GF(2). No I/O."""
