"""Show a plan to a person or as JSON, in the names that its instance uses."""

import json
from collections.abc import Iterable
from typing import Any

from hushcast.coding import Instance, Plan
from hushcast.coding.display import row_label
from hushcast.coding.labels import message_label, reader_labels


def details(code: Plan, instance: Instance | None) -> str:
    """The summary, every row, and what each client reads. A plan for a G has no instance."""
    lines = [code.summary(), ""]
    for index, row in enumerate(code.rows):
        lines.append(f"  {row_label(index)} = {sum_of(message_label(instance, column) for column in row)}")
    lines.append("")
    sums = [sum_of(map(row_label, read)) for read in code.reads]
    if instance is None or not _is_labelled(instance):
        lines += [f"  client {index} reads {rows}" for index, rows in enumerate(sums)]
    else:
        for label, client, rows in zip(reader_labels(instance), instance.clients, sums, strict=True):
            lines.append(f"  client {label} reads {rows} for {message_label(instance, client.wants)}")
    return "\n".join(lines).rstrip()


def as_json(code: Plan, instance: Instance | None) -> str:
    """One line of JSON. An instance with names or several wants adds the keys that explain its numbers."""
    result: dict[str, Any] = code.as_dict()
    if instance is not None and _is_labelled(instance):
        result["readers"] = [
            {"client": index, "wants": wanted}
            for index, client in enumerate(instance.real_clients())
            for wanted in client.wants
        ]
        if instance.message_names is not None:
            result["message_names"] = [str(name) for name in instance.message_names]
        names = [client.name for client in instance.real_clients()]
        if any(name is not None for name in names):
            result["client_names"] = [None if name is None else str(name) for name in names]
    return json.dumps(result)


def _is_labelled(instance: Instance) -> bool:
    return instance.message_names is not None or instance.grouping is not None


def sum_of(terms: Iterable[str]) -> str:
    return " + ".join(terms) or "nothing"
