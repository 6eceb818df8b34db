"""Read the files that `plan` and `limit` take. Every error names the line and the cause."""

import codecs
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from hushcast.cli import tables
from hushcast.coding.gf2 import Bits
from hushcast.coding.instance import Instance, as_instance
from hushcast.coding.matrices import bits, check_size
from hushcast.errors import InputError

MAX_BYTES = 1 << 28

_T = TypeVar("_T")
Numbered = list[tuple[int, _T]]  # each problem with the line that it starts on

# The mark of UTF-32 starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BETWEEN = re.compile(r"(?:[\s\ufeff\x1a]+|(?:#|//).*)*")  # blanks and comments around JSON values
_NPY_HEADERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


def read(path: Path, parse: Callable[[bytes], Numbered[_T]]) -> Numbered[_T]:
    """The problems in a file, or on standard input for `-`."""
    with click.open_file(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise InputError(f"the file is over {MAX_BYTES >> 20} MiB; split it")
        return parse(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_instances(data: bytes) -> Numbered[Instance]:
    """Instances in JSON: one, one a line, or a list."""
    text = _text(data)
    if not _opening(text).startswith(("{", "[")):
        raise InputError('this is not an instance, which looks like {"messages": 2, "clients": [...]}')
    return _each(text, _instance)


def parse_matrices(data: bytes) -> Numbered[Bits]:
    """Matrices G: in JSON as for instances, or one as a table of text or in numpy's format."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return [(1, _filled(_npy(data)))]
    text = _text(data)
    if re.match(r'\[?\s*\{|\[\s*"|\[\s*\[\s*[01](\.0)?\s*,', _opening(text)):
        return _each(text, _matrix)
    return [(1, _filled(tables.rows(text)))]


def _text(data: bytes) -> str:
    if data.startswith((b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"MATLAB ")):
        raise InputError("this is an archive, a workbook or a MATLAB file; save it as text, CSV or .npy")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError("this is not text, or it is cut off") from None
        # The data is ASCII in every code page, so a wrong guess can only garble a title.
        text = data.decode("latin-1")
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _skip(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _opening(text: str) -> str:
    return text[_skip(text, 0) :][:1000]


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Each JSON value, with its line. A list of objects counts as those objects."""
    decoder = json.JSONDecoder()
    line, counted, end = 1, 0, 0
    while (start := _skip(text, end)) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            begun = f", in the value that starts on line {line}" * (error.lineno != line)
            raise InputError(
                f"line {error.lineno}, column {error.colno}: bad JSON{begun}: {error.msg}"
            ) from None
        except (ValueError, RecursionError):
            raise InputError(f"line {line}: the JSON has too long a number or too deep a list") from None
        listed = isinstance(value, list) and value and isinstance(value[0], dict)
        yield from ((line, each) for each in (value if listed else [value]))


def _each(text: str, build: Callable[[Any], _T]) -> Numbered[_T]:
    problems = []
    for line, value in _values(text):
        try:
            problems.append((line, build(value)))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return problems


def _instance(value: Any) -> Instance:
    if not isinstance(value, dict):
        raise InputError("an instance is an object with the keys 'messages' and 'clients'")
    if "G" in value and "clients" not in value:
        raise InputError("this is a matrix G, not an instance; use `hushcast limit`")
    return as_instance(value)


def _matrix(value: Any) -> Bits:
    if isinstance(value, dict) and "G" not in value:
        advice = "; for an instance, use `hushcast plan`" * ("clients" in value)
        raise InputError(f"a matrix needs the key 'G'{advice}")
    return _filled(value["G"] if isinstance(value, dict) else value)


def _filled(value: Any) -> Bits:
    G = bits(value, "G")
    if not G.size:
        raise InputError("G has no rows of 0 and 1")
    return G


def _npy(data: bytes) -> Any:
    """Checks the header before numpy sets memory aside for what it claims."""
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, _, dtype = _NPY_HEADERS[np.lib.format.read_magic(file)[0]](file)
            if len(shape) != 2 or min(shape) < 0 or dtype.kind not in "biuf":
                raise InputError("the array must have two dimensions, and hold numbers")
            check_size(shape[0], shape[1], "G")
            return np.load(io.BytesIO(data), allow_pickle=False)
    except InputError:
        raise
    except Exception:  # numpy parses the header as Python, which fails in many ways
        raise InputError("the .npy file is damaged or cut off; save it again") from None
