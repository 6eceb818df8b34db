"""The folder as a round sees it: content by id, and no names."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hushcast.client.storage.assembly import Assembly
from hushcast.client.storage.partial import Partial
from hushcast.content.sources import Source
from hushcast.protocol.messages import Want


class Workspace(NamedTuple):
    """What a client asks for in one round, and where it reads and writes to decode the rows."""

    wants: Sequence[Want]
    partial_of: Callable[[int], Partial]  # where a wanted content is written
    held: Mapping[int, Source]  # where side information is read
    rest: Mapping[int, Assembly]  # likewise, for wanted content of which a part is not asked for
    on_complete: Callable[[Partial], object]  # to be called when a partial's last byte is final
    # Is offered final bytes from the start of a wanted content. If it takes them, the content is done.
    take_whole: Callable[[int, memoryview], bool]


class OtherContent(NamedTuple):
    """Content that is selected and in place, and that the job is not told of, since it has not changed."""

    mask: int  # of its ids
    sources: Mapping[int, Source]
