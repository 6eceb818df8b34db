"""Finds the names that have some content. Files with the same bytes are *duplicates*, with one id."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from hushcast.content.layers import updated

_T = TypeVar("_T")
_Names = str | dict[str, None]  # one name, as for most content, or an ordered set of several


class NamesByContent:
    """The names of each content id. It never changes; `changed` gives another."""

    def __init__(self, names: Mapping[int, _Names] | None = None) -> None:
        self._names = {} if names is None else names

    def __contains__(self, content: int) -> bool:
        return content in self._names

    def of(self, content: int) -> Collection[str]:
        names = self._names.get(content, {})
        return (names,) if isinstance(names, str) else names

    def described(self, describe: Callable[[str], _T]) -> Mapping[int, _T]:
        """For each content, what `describe` makes of its first name. That is worked out at each use."""
        return _Described(self._names, describe)

    def changed(self, removed: Mapping[str, int], added: Iterable[tuple[str, int]]) -> "NamesByContent":
        """Without the `removed` names, and then with the `added` ones. Each comes with its content."""
        changes: dict[int, _Names | None] = {}
        duplicates: dict[int, list[str]] = defaultdict(list)
        for name, content in added:
            if content in changes or content in self._names:
                duplicates[content].append(name)
            else:
                changes[content] = name
        for content in {*removed.values(), *duplicates}:
            names = [name for name in self.of(content) if name not in removed]
            if isinstance(first := changes.get(content), str):
                names.append(first)
            names += duplicates[content]
            changes[content] = dict.fromkeys(names) if len(names) > 1 else names[0] if names else None
        return NamesByContent(updated(self._names, changes))


class _Described(Mapping[int, _T]):
    """See `NamesByContent.described`."""

    def __init__(self, names: Mapping[int, _Names], describe: Callable[[str], _T]) -> None:
        self._names = names
        self._describe = describe

    def __getitem__(self, content: int) -> _T:
        names = self._names[content]
        return self._describe(names if isinstance(names, str) else next(iter(names)))

    def get(self, content: int, default: Any = None) -> Any:
        return self[content] if content in self._names else default  # quicker than a `KeyError`

    def __contains__(self, content: object) -> bool:
        return content in self._names

    def __iter__(self) -> Iterator[int]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
