"""Show a plan to a person or as JSON, in the names that its instance uses."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from hushcast.coding import Instance, Plan
from hushcast.coding.names import Name
from hushcast.errors import printable

_PLAIN_NAME = re.compile(r"[\w./-]+")  # any other goes in quotes, so that it cannot read as a sum


def summary(code: Plan) -> str:
    """One line: the code's length, and how far it may be from the shortest."""
    verdict = "optimal" if code.optimal else f"lower bound {code.lower_bound:,}"
    return f"T_k = {code.T_k:,} at k = {code.k} (T = {code.T:,}), {verdict}"


def details(code: Plan, instance: Instance | None) -> str:
    """The summary, every row, and what each client reads. A plan for a G has no instance."""
    lines = [summary(code), ""]
    for index, row in enumerate(code.rows):
        lines.append(f"  y{index} = {_sum(_message(column, instance) for column in row)}")
    lines.append("")
    sums = [_sum(f"y{row}" for row in read) for read in code.reads]
    if instance is None or not _is_labelled(instance):
        lines += [f"  client {index} reads {rows}" for index, rows in enumerate(sums)]
    else:
        for (index, name, wanted), rows in zip(_readers(instance), sums, strict=True):
            client = index if name is None else _quoted(name)
            lines.append(f"  client {client} reads {rows} for {_message(wanted, instance)}")
    return "\n".join(lines).rstrip()


def as_json(code: Plan, instance: Instance | None) -> str:
    """One line of JSON. An instance with names or several wants adds the keys that explain its numbers."""
    result: dict[str, Any] = code.as_dict()
    if instance is not None and _is_labelled(instance):
        result["readers"] = [{"client": index, "wants": wanted} for index, _, wanted in _readers(instance)]
        if instance.message_names is not None:
            result["message_names"] = [str(name) for name in instance.message_names]
        names = [client.name for client in instance.real_clients()]
        if any(name is not None for name in names):
            result["client_names"] = [None if name is None else str(name) for name in names]
    return json.dumps(result)


def _is_labelled(instance: Instance) -> bool:
    return instance.message_names is not None or instance.grouping is not None


def _readers(instance: Instance) -> Iterator[tuple[int, Name | None, int]]:
    """For each entry of `reads`: the index and the name of its real client, and the message it gives."""
    for index, client in enumerate(instance.real_clients()):
        for wanted in client.wants:
            yield index, client.name, wanted


def _message(column: int, instance: Instance | None) -> str:
    if instance is None or instance.message_names is None:
        return f"b{column}"
    name = instance.message_names[column]
    return f"b{name}" if isinstance(name, int) else _quoted(name)


def _quoted(name: Name) -> str:
    text = str(name)
    return printable(text if _PLAIN_NAME.fullmatch(text) else json.dumps(text, ensure_ascii=False))


def _sum(terms: Iterable[str]) -> str:
    return " + ".join(terms) or "nothing"
