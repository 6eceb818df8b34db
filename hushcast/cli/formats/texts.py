"""Turn the bytes of a file into text, in whatever encoding an editor or a shell saved it."""

from hushcast.content.encodings import UTF_8, detect_encoding
from hushcast.errors import InputError

# How zip (also .xlsx and .npz), gzip, .xls and .mat files start.
_BINARY_SIGNATURES = (b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"MATLAB ")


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
        text = data.decode("latin-1")
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")
