"""Turn the bytes of a file into text, in whatever encoding an editor or a shell saved it."""

import codecs

from hushcast.errors import InputError

# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# How zip (also .xlsx and .npz), gzip, .xls and .mat files start.
_BINARY_SIGNATURES = (b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"MATLAB ")
_UTF_8 = "utf-8-sig"  # with or without a mark


def decode(data: bytes) -> str:
    """The file's text, with every line end as a newline. Raises `InputError` if it holds no text."""
    if data.startswith(_BINARY_SIGNATURES):
        raise InputError("this is an archive, a workbook or a MATLAB file; save it as text, CSV or .npy")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != _UTF_8:
            raise InputError("this is not text, or it is cut off") from None
        # Numbers are ASCII in every code page, so a wrong guess can only garble a title or a name.
        text = data.decode("latin-1")
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return _UTF_8
