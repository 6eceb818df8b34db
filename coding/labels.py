"""What people call an instance's messages and clients: their names, or else their numbers from 0."""

import json
import re

from hushcast.coding.arguments import shown
from hushcast.coding.instance import Instance
from hushcast.coding.names import Name
from hushcast.errors import InputError, printable

_PLAIN_NAME = re.compile(r"[\w./-]+")  # any other goes in quotes, so that it cannot read as a sum


def message_label(instance: Instance | None, column: int) -> str:
    """The paper's b1, b2, ... unless the message has a name."""
    if instance is None or instance.message_names is None:
        return f"b{column}"
    name = instance.message_names[column]
    return f"b{name}" if isinstance(name, int) else _quoted(name)


def client_labels(instance: Instance) -> list[str]:
    """A label for each real client."""
    return [_quoted(name) for name in _client_names(instance)]


def reader_labels(instance: Instance) -> list[str]:
    """For each entry of a plan's `reads`, the label of its client."""
    clients = zip(client_labels(instance), instance.real_clients(), strict=True)
    return [label for label, client in clients for _ in client.wants]


def find_client(instance: Instance, label: object) -> int:
    """The index of the real client with this name or label."""
    labels = client_labels(instance)
    names = [str(name) for name in _client_names(instance)]
    for known in (names, labels):
        if known.count(str(label)) > 1:
            raise InputError(f"several clients are called {shown(label)}; give each a name of its own")
        if str(label) in known:
            return known.index(str(label))
    listed = ", ".join(labels) if len(labels) <= 4 else f"{labels[0]}, {labels[1]}, ..., {labels[-1]}"
    raise InputError(f"there is no client {shown(label)}; the clients are {listed}")


def _client_names(instance: Instance) -> list[Name]:
    return [index if each.name is None else each.name for index, each in enumerate(instance.real_clients())]


def _quoted(name: Name) -> str:
    text = str(name)
    return printable(text if _PLAIN_NAME.fullmatch(text) else json.dumps(text, ensure_ascii=False))
