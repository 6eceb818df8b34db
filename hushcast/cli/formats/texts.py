"""Turn the bytes of a file into text, in whatever encoding an editor or a shell saved it."""

from numpy.lib.format import MAGIC_PREFIX

from hushcast.content.encodings import UTF_8, detect_encoding
from hushcast.errors import InputError

# How zip (also .xlsx and .npz), gzip, .xls and .mat files start.
_BINARY_SIGNATURES = (b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"MATLAB ")
# Where that code page differs from Latin-1. The five bytes that it leaves undefined stay as they are.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}

GUESSED_ENCODING = "the file is not UTF-8, so it was read as Windows-1252"


def is_encoding_guessed(data: bytes) -> bool:
    """Whether `decode` has to guess the file's code page."""
    try:
        data.decode(detect_encoding(data))
    except UnicodeDecodeError:
        return detect_encoding(data) == UTF_8 and not data.startswith((*_BINARY_SIGNATURES, MAGIC_PREFIX))
    return False


def decode(data: bytes) -> str:
    """The file's text, with every line end as a newline. Raises `InputError` if it holds no text."""
    if data.startswith(_BINARY_SIGNATURES):
        raise InputError("this is an archive, a workbook or a MATLAB file; save it as text, CSV or .npy")
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != UTF_8:
            raise InputError("this is not text, or it is cut off") from None
        # Numbers are ASCII in every code page, so a wrong guess can only garble a title or a name.
        text = data.decode("latin-1").translate(_WINDOWS_1252)
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")
