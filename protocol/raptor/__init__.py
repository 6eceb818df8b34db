"""RaptorQ (RFC 6330) in numpy, for machines on which the `raptorq` library is not installed.

It makes and reads the same symbols as the library, for one source block without sub-blocks.

    codec       makes repair symbols, and recovers a block from them
    equations   the RFC's equations, which say what each symbol is
    gf256       matrices of bytes: their product and their inverse
    tables      the RFC's numbers
"""
