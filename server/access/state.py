"""The server's state folder, and the key in it.

state.json    {"version": 1}
server.pem    the private key and its self-signed certificate
tickets/      who may connect; see `tickets.py`
hashes        the library's hash cache
chunks/       its chunk lists
fleet.json    the followers; see `fleet/followers.py`
status.sock   while the server runs
"""

import datetime
import hashlib
import json
import os
import ssl
from pathlib import Path

from hushcast.arguments import check_path
from hushcast.content.safe_writes import write_private
from hushcast.errors import InputError
from hushcast.protocol.channel import tls_context

VERSION = 1


class StateFolder:
    """Opens a state folder, and makes it and the key at first use."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_path("state", path)
        self.path = Path(path)
        self._key = self.path / "server.pem"
        marker = self.path / "state.json"
        self.is_new = not marker.exists()
        if self.is_new:
            write_private(self._key, _new_identity(), replace=False)
            write_private(marker, json.dumps({"version": VERSION}).encode(), replace=False)
        version = read_field(marker, "version")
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
        """The SHA-256 of the certificate, by which a ticket knows this server."""
        try:
            text = self._key.read_text("ascii")
            return hashlib.sha256(ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :])).digest()
        except (OSError, ValueError):
            raise self._bad_key() from None

    def _bad_key(self) -> InputError:
        return InputError(f"{self._key} is missing, unreadable or damaged; restore it, or use a new folder")


def read_field(path: Path, key: str) -> object:
    """One value of a JSON file in the state folder."""
    try:
        return json.loads(path.read_bytes())[key]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged; restore it from a backup, or delete it") from None


def _new_identity() -> bytes:
    """A new private key and its certificate, as PEM."""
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
