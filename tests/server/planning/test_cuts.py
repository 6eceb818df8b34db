import pytest

from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.cuts import find_fragmenting
from tests.support import MB


def ranges(ticket, count, length, first=0):
    step = 20 * MB // count
    wants = tuple(Want(0, first + step * number, first + step * number + length) for number in range(count))
    return ClientRequest(Request(wants, b"", 1500), ticket)


@pytest.mark.parametrize(
    ("client_requests", "fragmenting"),
    [
        (
            [ranges("a", 1, 20 * MB), ranges("b", 1000, 8192), ranges("b", 500, 8192), ranges("c", 2, 1)],
            set(),
        ),
        ([ranges("a", 1, 20 * MB), ranges("b", 1000, 1)], {1}),
        ([ranges("b", 1000, 8192, first) for first in range(1, 5)], {2, 3}),
        ([ranges("b", 1, 19 * MB, first) for first in range(1, 2000)], set(range(1999))),
    ],
)
def test_who_may_cut_shared_rows(client_requests, fragmenting):
    assert find_fragmenting(client_requests, {0: 20 * MB}) == fragmenting
