"""Every limit on what a peer can grow. `docs/internals/protocol.md` lists them for users."""

# Message sizes, in bytes
HELLO_BYTES = 4096  # from a peer that has shown no ticket yet
CLIENT_MESSAGE_BYTES = 4 << 20
SERVER_MESSAGE_BYTES = 128 << 20  # a grant names all content in the client's rows
TEXT_CHARACTERS = 1000  # a reason, or a group's address
PACKED_GRANT_BYTES = 64 << 20  # once inflated
MACHINE_NAME_CHARACTERS = 255
ABILITIES = 64  # that a peer lists
NESTING = 1024  # msgpack's own limit

# The library and a request
FILES = 1_000_000  # and as many nodes in the tree
NAME_BYTES = 4096
XATTR_BYTES = 1 << 20  # of one name's extended attributes
TREE_XATTR_BYTES = 1 << 30  # of those of all names
EXCLUDES = 10_000  # patterns
SELECTION_BYTES = 8192  # of the names that a follower tells the server of, and as many of its patterns
UNSENDABLE_NAMES = 100  # that a client is shown
BUCKETS = 1 << 16  # of a cached catalogue, with 8 bytes of digest each
WANTS = 200_000  # files, or gaps of partly downloaded files
ROUND_BYTES = 2**42  # the block number in a datagram has 24 bits
SLOTS = 1 << 18  # of a strict round, and so its most blocks; each client's grant has a bit for each

# Compressed rows
FRAME_BYTES = 1 << 20  # before and after inflating
OPEN_FRAMES = 128  # of which a client holds only a part

# Datagrams, as UDP payloads
SMALLEST_DATAGRAM = 512
DATAGRAM_BYTES = 1472
DATAGRAM_STEP = 8  # every size is a multiple of this

# A block is about 1 MB. The unluckiest client's share of losses comes closer to the mean as blocks grow,
# while RaptorQ slows down: it decoded 335 MB/s at 46 symbols, 259 at 736 and 237 at 2,944.
BLOCK_SYMBOLS = 720

# One connection
HELLO_SECONDS = 10.0
PING_SECONDS = 10.0
IDLE_SECONDS = 60.0  # without a single byte from the peer, or without it taking any
SILENT_SECONDS = 8.0  # without a packet from a client's machine, which answers even for a frozen process
STALL_SECONDS = 600.0  # with nothing but pings; with a grant, besides the time to install its files
CONFIRM_SECONDS = 30.0  # with a grant and without even a ping, besides the time for its bytes
CONFIRM_BYTES_PER_SECOND = 10e6  # at which a client is expected to install
CONFIRM_WANTS_PER_SECOND = 100  # likewise
PROBE_SECONDS = 5.0
BROWSES = 32  # for each round, with requests for chunk lists
RETRIES = 3  # further requests within one round
OPEN_BLOCKS = 48  # blocks that a client collects, and asks repair for, at once
REPAIR_FACTOR = 3  # a client's repair, and its private delivery, as multiples of the size of its blocks
RETURNS = 3  # to the multicast, in one round

# With strict privacy, how long work is made to seem, since its true time would show what is wanted or held
STRICT_CLIENT_SECONDS = 1.0  # from the catalogue to the request
STRICT_SERVER_SECONDS = 0.25  # for decoding a request, and again for planning its round

# One multicast
SERIES_BYTES = 128 << 20  # of memory for its segments' plans, beyond which nobody may join it
LINGER_SECONDS = 10.0  # in which it has sent only heartbeats
WINDOW_CLIENTS = 256  # up to this many, it sends no more ahead than their sockets hold
SMALLEST_WINDOW = 16  # datagrams; a smaller one counts as this

# One ticket name
TICKET_ROUNDS = 2  # that it is in at once
TICKET_REQUEST_BYTES = 256 << 20  # of memory, for its requests and their plans
TICKET_INCOMING_BYTES = 32 << 20  # for messages that are being read; as much again for its clients in rounds
TICKET_OUTGOING_BYTES = 32 << 20  # for what is being sent privately
TICKET_MESSAGES_PER_SECOND = 2000  # besides requests, and reports of new datagrams

# The server
CONNECTIONS = 4096
ROUNDS = 4  # that run at once
KEPT_FRAME_BYTES = 96 << 20  # compressed rows in memory; any other is compressed again when it is needed
FOLLOWERS = 8192  # that are remembered
SCRAPES = 16  # connections to the metrics at once; one more ends the oldest
SCRAPE_SECONDS = 10.0  # for each, from its start to its end
SCRAPE_REQUEST_BYTES = 8192
PENDING_PER_ADDRESS = 256  # connections from one address that have shown no ticket yet
PENDING_CONNECTIONS = 512  # from all addresses
