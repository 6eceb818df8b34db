"""Makes a changed version of a large mapping, at a cost that follows the change. The old version stays valid.

A version is a dict that it shares with earlier ones, and a small layer of changes on top. Persistent maps
from libraries do the same, but take more memory than a dict, and longer to fill.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, cast

_K = TypeVar("_K")
_V = TypeVar("_V")
_MOST_LAYERED_SHARE = 1 / 64  # of the dict's size; a larger layer is merged into a copy of the dict


class _Layered(Mapping[_K, _V]):
    """A dict with some changes on top of it."""

    def __init__(self, base: dict[_K, _V], layer: dict[_K, _V | None], length: int) -> None:
        self.base = base
        self.layer = layer
        self._length = length

    def get(self, key: _K, default: Any = None) -> Any:
        value = self.layer[key] if key in self.layer else self.base.get(key)
        return default if value is None else value

    def __getitem__(self, key: _K) -> _V:
        value = self.layer[key] if key in self.layer else self.base[key]
        if value is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: Any) -> bool:
        return self.get(key) is not None

    def __iter__(self) -> Iterator[_K]:
        return iter(flat(self))

    def __len__(self) -> int:
        return self._length


def updated(mapping: Mapping[_K, _V], changes: Mapping[_K, _V | None]) -> Mapping[_K, _V]:
    """A mapping with these changes, in which None takes a key away. Leave both as they are afterwards."""
    if not changes:
        return mapping
    if not mapping and all(value is not None for value in changes.values()):
        return cast(Mapping[_K, _V], changes)
    if isinstance(mapping, _Layered):
        base = mapping.base
        layer = {**mapping.layer, **changes}
    else:
        base = flat(mapping)
        layer = dict(changes)
    if len(layer) > len(base) * _MOST_LAYERED_SHARE:
        return _merged(base, layer)
    return _Layered(base, layer, size_after(mapping, changes))


def size_after(mapping: Mapping[_K, object], changes: Mapping[_K, object]) -> int:
    """The length that `updated` would give."""
    return len(mapping) + sum((value is not None) - (key in mapping) for key, value in changes.items())


def flat(mapping: Mapping[_K, _V]) -> dict[_K, _V]:
    """The same as a dict, which is quicker for work on all of it. It must not be changed."""
    if isinstance(mapping, _Layered):
        return _merged(mapping.base, mapping.layer)
    return mapping if isinstance(mapping, dict) else dict(mapping)


def _merged(base: dict[_K, _V], layer: Mapping[_K, _V | None]) -> dict[_K, _V]:
    merged = base.copy()
    for key, value in layer.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = value
    return merged
