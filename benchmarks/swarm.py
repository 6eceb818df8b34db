"""A member of a BitTorrent swarm, by libtorrent, set up for a LAN.

python -m benchmarks.swarm make FILE TORRENT
python -m benchmarks.swarm share TORRENT FOLDER [ADDRESS]...

`share` connects only to the given addresses. It prints "complete" once FOLDER has the file, and shares on.
"""

import sys
import time
from pathlib import Path

import libtorrent

_PORT = 6881
_PIECE_BYTES = 1 << 16
_LIFE_SECONDS = 600
_CLOSED_NETWORK = {
    "listen_interfaces": f"0.0.0.0:{_PORT}",
    **{f"enable_{way}": False for way in ("dht", "lsd", "upnp", "natpmp", "outgoing_utp", "incoming_utp")},
}
# The quickest that we found. Super-seeding, suggesting pieces and `high_performance_seed` were all slower.
_TUNING = {
    "unchoke_slots_limit": -1,
    "tick_interval": 100,
    "initial_picker_threshold": 0,
    "request_queue_time": 1,
    "max_out_request_queue": 16,
    "send_not_sent_low_watermark": 16384,
}


def make(file, torrent):
    description = libtorrent.create_torrent(libtorrent.list_files(file), _PIECE_BYTES)
    libtorrent.set_piece_hashes(description, str(Path(file).parent))
    Path(torrent).write_bytes(libtorrent.bencode(description.generate()))


def share(torrent, folder, *addresses):
    session = libtorrent.session(_CLOSED_NETWORK | _TUNING)
    download = session.add_torrent({"ti": libtorrent.torrent_info(torrent), "save_path": folder, "flags": 0})
    for address in addresses:
        download.connect_peer((address, _PORT))
    ends_at = time.monotonic() + _LIFE_SECONDS
    while not download.status().is_seeding and time.monotonic() < ends_at:
        time.sleep(0.02)
    print("complete" if download.status().is_seeding else "timed out", flush=True)
    time.sleep(max(0, ends_at - time.monotonic()))


if __name__ == "__main__":
    {"make": make, "share": share}[sys.argv[1]](*sys.argv[2:])
