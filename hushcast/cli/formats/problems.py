"""Read the files that `plan` and `limit` take. Every error names the line and the cause.

A file's content, not its name, says which format it is: numpy's .npy, JSON, the (1|2,3) notation, or
else a table.
"""

import io
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np
from numpy.typing import NDArray

from hushcast.cli.formats import json_values, notation_files, tables, texts
from hushcast.cli.formats.tables import Table
from hushcast.coding import forms, notation
from hushcast.coding.gf2 import Bits
from hushcast.coding.instance import Instance, as_instance
from hushcast.coding.matrices import NUMERIC_KINDS, STAR, bits, check_size, entries
from hushcast.errors import InputError, printable

MAX_BYTES = 1 << 28

_T = TypeVar("_T")
Numbered = list[tuple[int, _T]]  # each problem with the line that it starts on

_NPY_HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
_NOT_AN_INSTANCE = (
    'this is not an instance, which is JSON such as {"messages": 2, "clients": [...]}, '
    f"a matrix with stars, an adjacency matrix, or clients such as {notation.EXAMPLE}"
)


def read(path: Path, parse: Callable[[bytes], Numbered[_T]]) -> Numbered[_T]:
    """The problems in a file, or on standard input for `-`."""
    with click.open_file(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise InputError(f"the file is over {MAX_BYTES >> 20} MiB; split it")
        problems = parse(data)
    except InputError as error:
        encoding = f" ({texts.GUESSED_ENCODING})" if texts.is_encoding_guessed(data) else ""
        raise InputError(f"{path}: {error}{encoding}") from None
    if texts.is_encoding_guessed(data) and not all(_has_ascii_names(each) for _, each in problems):
        warning = f"{path}: {texts.GUESSED_ENCODING}; if its names look wrong, save it as UTF-8"
        click.echo(f"Warning: {printable(warning)}", err=True)
    return problems


def read_one(path: Path, parse: Callable[[bytes], Numbered[_T]]) -> _T:
    """The only problem in a file."""
    found = read(path, parse)
    if len(found) != 1:
        raise InputError(f"{path} holds {len(found)} problems; give one at a time, as with `head -1`")
    return found[0][1]


def _has_ascii_names(problem: object) -> bool:
    if not isinstance(problem, Instance):
        return True
    names = [*(problem.message_names or ()), *(client.name for client in problem.grouping or ())]
    return all(str(name).isascii() for name in names)


def parse_instances(data: bytes) -> Numbered[Instance]:
    """The instances in a file, in any of the formats."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return [(1, _instance_from_matrix(_load_npy(data)))]
    text = texts.decode(data)
    if json_values.is_json(text):
        return _build_each(json_values.values(text), _instance_from_json)
    if notation_files.is_notation(text):
        return _build_each(notation_files.instances(text), _instance_from_notation)
    return [(1, _instance_from_table(tables.parse(text)))]


def parse_matrices(data: bytes) -> Numbered[Bits]:
    """The matrices G in a file: any number in JSON, or one as a table or in numpy's format."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return [(1, _nonempty_G(_load_npy(data)))]
    text = texts.decode(data)
    if json_values.is_json(text):
        return _build_each(json_values.values(text), _G_from_json)
    try:
        return [(1, _G_from_table(tables.parse(text)))]
    except InputError:
        if notation_files.is_notation(text):
            raise InputError("clients such as (1|2) are an instance, not a G; use `hushcast plan`") from None
        raise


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
    if isinstance(value, list):
        return _instance_from_matrix(value)
    if not isinstance(value, dict):
        raise InputError("an instance is an object with the keys 'messages' and 'clients'")
    if "G" in value and "clients" not in value:
        G = entries(value["G"], "G")
        if not (G == STAR).any():
            raise InputError("this is a matrix G, not an instance; use `hushcast limit`")
        return as_instance(G)
    return as_instance(value)


def _instance_from_notation(clients: list[notation.WrittenClient]) -> Instance:
    return Instance(*notation.numbered_from_1(clients))


def _instance_from_matrix(value: object) -> Instance:
    array = entries(value, "the matrix")
    if not array.size:
        raise InputError(_NOT_AN_INSTANCE)
    if not (array == STAR).any():
        _check_square(*array.shape)
    return as_instance(array)


def _instance_from_table(table: Table) -> Instance:
    """A header names the messages, and the rows' labels name the clients."""
    if not table.rows:
        raise InputError(_NOT_AN_INSTANCE)
    width, rows = forms.rows_of(table.rows, "the matrix")
    fitting = forms.has_stars(rows)
    if not fitting:
        _check_square(len(rows), width, where=f"line {table.line_numbers[0]}: ")
    own_columns = _own_columns(table)
    clients = []
    for index, row in enumerate(rows):
        try:
            if fitting:
                client = forms.client_of_fitting_row(row)
            else:
                client = forms.client_of_adjacency_row(row, wants=own_columns[index])
        except InputError as error:
            raise InputError(f"line {table.line_numbers[index]}: client {index}: {error}") from None
        clients.append(client._replace(name=table.row_names[index]) if table.row_names else client)
    return Instance(table.column_names or width, clients)


def _own_columns(table: Table) -> list[int]:
    """For each row of an adjacency matrix, the column of the same node. Their order may differ."""
    if table.row_names and table.column_names and set(table.row_names) == set(table.column_names):
        column_of = {name: column for column, name in enumerate(table.column_names)}
        return [column_of[name] for name in table.row_names]
    return list(range(len(table.rows)))


def _check_square(height: int, width: int, where: str = "") -> None:
    if height != width:
        raise InputError(
            f"{where}a matrix without stars is an adjacency matrix, which is square, but this is "
            f"{height:,} × {width:,}; write 1 for what a client wants and * for what it has, "
            "or give a finished G to `hushcast limit`"
        )


def _G_from_table(table: Table) -> Bits:
    for line, row in zip(table.line_numbers, table.rows, strict=True):
        if "*" in row:
            raise InputError(
                f"line {line}: entry {row.index('*') + 1} is a star (*, x, ? or -1), not 0 or 1; "
                "a matrix with stars is an instance, so use `hushcast plan`"
            )
    return _nonempty_G(table.rows)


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
            check_size(shape[0], shape[1], "the matrix")
            array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
            return array
    except InputError:
        raise
    except Exception:  # numpy parses the header as Python, which fails in many ways
        raise InputError("the .npy file is damaged or cut off; save it again") from None
