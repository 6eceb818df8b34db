"""Read the files that `plan` and `limit` take. Every error names the line and the cause."""

import io
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np
from numpy.typing import NDArray

from hushcast.cli import json_values, tables, texts
from hushcast.coding.gf2 import Bits
from hushcast.coding.instance import Instance, as_instance
from hushcast.coding.matrices import NUMERIC_KINDS, bits, check_size
from hushcast.errors import InputError

MAX_BYTES = 1 << 28

_T = TypeVar("_T")
Numbered = list[tuple[int, _T]]  # each problem with the line that it starts on

# An object, a list of objects, a list of strings, or a list of lists with commas.
_JSON_MATRIX_OPENING = re.compile(r'\[?\s*\{|\[\s*"|\[\s*\[\s*[01](\.0)?\s*,')
_NPY_HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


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
    text = texts.decode(data)
    if not json_values.opening(text).startswith(("{", "[")):
        raise InputError('this is not an instance, which looks like {"messages": 2, "clients": [...]}')
    return _build_each(json_values.values(text), _instance_from_json)


def parse_matrices(data: bytes) -> Numbered[Bits]:
    """Matrices G: in JSON as for instances, or one as a table of text or in numpy's format."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return [(1, _nonempty_G(_load_npy(data)))]
    text = texts.decode(data)
    if _JSON_MATRIX_OPENING.match(json_values.opening(text)):
        return _build_each(json_values.values(text), _G_from_json)
    return [(1, _nonempty_G(tables.rows(text)))]


def _build_each(values: Iterable[tuple[int, Any]], build: Callable[[Any], _T]) -> Numbered[_T]:
    """Build a problem from each value, and put the value's line before any error."""
    problems = []
    for line, value in values:
        try:
            problems.append((line, build(value)))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return problems


def _instance_from_json(value: object) -> Instance:
    if not isinstance(value, dict):
        raise InputError("an instance is an object with the keys 'messages' and 'clients'")
    if "G" in value and "clients" not in value:
        raise InputError("this is a matrix G, not an instance; use `hushcast limit`")
    return as_instance(value)


def _G_from_json(value: object) -> Bits:
    if not isinstance(value, dict):
        return _nonempty_G(value)
    if "G" in value:
        return _nonempty_G(value["G"])
    if "clients" in value:
        raise InputError("a matrix needs the key 'G'; for an instance, use `hushcast plan`")
    raise InputError("a matrix needs the key 'G'")


def _nonempty_G(value: object) -> Bits:
    G = bits(value, "G")
    if not G.size:
        raise InputError("G has no rows of 0 and 1")
    return G


def _load_npy(data: bytes) -> NDArray[Any]:
    """The array in a .npy file. Its header is checked before numpy sets memory aside for what it claims."""
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            major_version, _ = np.lib.format.read_magic(file)
            shape, _, dtype = _NPY_HEADER_READERS[major_version](file)
            if len(shape) != 2 or min(shape) < 0 or dtype.kind not in NUMERIC_KINDS:
                raise InputError("the array must have two dimensions, and hold numbers")
            check_size(shape[0], shape[1], "G")
            array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
            return array
    except InputError:
        raise
    except Exception:  # numpy parses the header as Python, which fails in many ways
        raise InputError("the .npy file is damaged or cut off; save it again") from None
