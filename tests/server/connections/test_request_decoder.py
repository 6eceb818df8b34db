from hushcast.protocol.messages import Request, Want, encode
from hushcast.server.access.quotas import Quotas
from hushcast.server.connections.request_decoder import RequestDecoder
from tests.support import MB


async def test_clones_share_a_request_but_names_do_not():
    decoder, sizes = RequestDecoder(Quotas(1000 * MB)), {0: 1000}
    encoded = encode(Request((Want(0, 0, 1000), Want(7, 0, 2**62)), b"\0" + b"\xff" * MB, 1500))

    def accept(ticket):
        return decoder.decode(encoded, ticket, 0, sizes, 1, is_shared=True)

    first = await accept("a")
    with first.memory:
        assert (first.request.wants, first.request.has) == (((0, 0, 1000),), b"\0")
        assert await accept("a") is first
        assert await accept("b") is not first
    assert await accept("a") is not first
