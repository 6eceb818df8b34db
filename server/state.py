"""The server's state folder: its key, and who may connect.

    state.json          {"version": 1}
    server.pem          the private key and its self-signed certificate
    tickets/HASH.json   {"name": ...} for each ticket, under the SHA-256 of its secret
    hashes              the library's hash cache

A file for each ticket lets `invite` and `revoke` run beside a server, and beside each other, with no lock.
"""

import datetime
import hashlib
import json
import os
import ssl
from pathlib import Path

from hushcast.errors import InputError
from hushcast.protocol.addresses import parse_address
from hushcast.protocol.channel import tls_context
from hushcast.protocol.storage import write_private
from hushcast.protocol.tickets import SECRET_BYTES, Ticket

VERSION = 1
_NAME_LENGTH = 100


class State:
    """Opens a state folder, and makes it and the key at first use."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._key = self.folder / "server.pem"
        marker = self.folder / "state.json"
        if not marker.exists():
            write_private(self._key, _new_identity(), replace=False)
            write_private(marker, json.dumps({"version": VERSION}).encode(), replace=False)
        version = _field(marker, "version")
        if version != VERSION:
            raise InputError(f"{marker} has format version {version}; upgrade hushcast to open it")

    def tls_context(self) -> ssl.SSLContext:
        context = tls_context(server=True)
        try:
            context.load_cert_chain(self._key, password=b"")
        except OSError:
            raise self._bad_key() from None
        return context

    def pin(self) -> bytes:
        try:
            text = self._key.read_text("ascii")
            return hashlib.sha256(ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :])).digest()
        except (OSError, ValueError):
            raise self._bad_key() from None

    def ticket_file(self, secret: bytes) -> Path:
        """Exists while the ticket is valid. Looking up a hash tells a timer nothing about a secret."""
        return self.folder / "tickets" / f"{hashlib.sha256(secret).hexdigest()}.json"

    def holder(self, secret: bytes) -> str | None:
        try:
            return str(_field(self.ticket_file(secret), "name"))
        except FileNotFoundError:
            return None

    def _bad_key(self) -> InputError:
        return InputError(f"{self._key} is missing, unreadable or damaged; restore it, or use a new folder")


def invite(name: str, *, state: str | os.PathLike[str], address: str) -> str:
    """A new ticket for `name`, who will find the server at `address`. Her earlier tickets stay valid."""
    if not (name.strip() and name.isprintable() and len(name) <= _NAME_LENGTH):
        raise InputError(f"a client's name needs 1 to {_NAME_LENGTH} printable characters")
    host, port = parse_address(address)
    if host in ("0.0.0.0", "::"):
        raise InputError(f"clients cannot connect to {host}; give the address that they know the server by")
    opened = State(state)
    ticket = Ticket(host, port, opened.pin(), os.urandom(SECRET_BYTES))
    write_private(opened.ticket_file(ticket.secret), json.dumps({"name": name}).encode())
    return ticket.line()


def revoke(name: str, *, state: str | os.PathLike[str]) -> int:
    """End all tickets of `name`, on a running server too. Returns how many there were."""
    files = [path for path in Path(state, "tickets").glob("*.json") if _field(path, "name") == name]
    if not files:
        raise InputError(f"nobody named {name!r} holds a ticket in {os.fspath(state)}; check name and folder")
    for path in files:
        path.unlink(missing_ok=True)
    return len(files)


def _field(path: Path, key: str) -> object:
    try:
        return json.loads(path.read_bytes())[key]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged; restore it from a backup, or delete it") from None


def _new_identity() -> bytes:
    # Slow to import, and needed once in a server's life.
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.generate()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hushcast")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, None)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)
