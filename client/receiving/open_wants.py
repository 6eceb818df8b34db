"""Checks that a grant writes only bytes that the client has asked for, and none of them twice."""

from collections.abc import Iterable

from hushcast.content.spans import Spans
from hushcast.protocol.messages import Want
from hushcast.protocol.packed_tuples import Wants


class OpenWants:
    """The wanted bytes that no row has been found to carry yet."""

    def __init__(self, wants: Iterable[Want]) -> None:
        # By content. Most are wanted in one range and come in one extent, and those need no `Spans`.
        self._open: dict[int, tuple[int, int] | Spans | None] = {}
        for content, start, end in Wants(wants).plain():
            if content in self._open:
                self._spans_of(content).add(start, end)
            else:
                self._open[content] = start, end

    def has_content(self, content: int) -> bool:
        """Whether any of it was wanted."""
        return content in self._open

    def take(self, content: int, start: int, end: int) -> bool:
        """Close some bytes of a wanted content. Returns whether they were all open."""
        if self._open[content] == (start, end):
            self._open[content] = None
            return True
        spans = self._spans_of(content)
        were_open = start < end and not spans.gaps(start, end)
        spans.remove(start, end)
        return were_open

    def _spans_of(self, content: int) -> Spans:
        found = self._open[content]
        if isinstance(found, Spans):
            return found
        spans = self._open[content] = Spans()
        if found:
            spans.add(*found)
        return spans
