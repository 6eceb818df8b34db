import pytest

from hushcast.errors import InputError
from hushcast.protocol.addresses import parse_address
from hushcast.protocol.tickets import Ticket, holds_ticket, parse_ticket

TICKET = Ticket("192.0.2.7", 9000, bytes(range(32)), bytes(range(32, 64)))


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("192.0.2.7", ("192.0.2.7", 7477)),
        ("server.example", ("server.example", 7477)),
        ("[fd00::7]", ("fd00::7", 7477)),
        ("server:9000", ("server", 9000)),
    ],
)
def test_the_port_may_be_left_out(text, address):
    assert parse_address(text) == parse_address(text, listening=True) == address


@pytest.mark.parametrize("text", ["", "9000", "server:", "fd00::7", "fd00::7:9000", "a..b", "server:65536"])
@pytest.mark.parametrize("listening", [False, True])
def test_what_could_be_misread_is_refused(text, listening):
    with pytest.raises(InputError, match="is not HOST:PORT"):
        parse_address(text, listening=listening)


def test_a_server_that_has_moved_keeps_its_port():
    assert TICKET.moved_to("192.0.2.8").address == "192.0.2.8:9000"


def test_a_ticket_that_has_lost_its_port_is_damaged():
    with pytest.raises(InputError, match="damaged"):
        parse_ticket(TICKET.line().replace(":9000", ""))


@pytest.mark.parametrize(
    "form",
    [
        "HUSHCAST_TICKET={}\n",
        "export HUSHCAST_TICKET='{}';\r\n",
        'LANG=C\n# HUSHCAST_TICKET=older\nHUSHCAST_TICKET="{}" # the lab\nOTHER=1\n',
        "HUSHCAST_TICKET=overridden\nHUSHCAST_TICKET={}",
        '[Service]\nEnvironment="HUSHCAST_TICKET={}"\n',
        '$env:HUSHCAST_TICKET = "{}"',
        "environment:\n  HUSHCAST_TICKET: {}\n",
    ],
)
def test_a_file_of_variables_is_read_like_a_ticket(form):
    text = form.format(TICKET.line())
    assert parse_ticket(text) == TICKET
    assert holds_ticket(text.encode()) and holds_ticket(text.encode("utf-16"))


def test_text_about_tickets_holds_none():
    assert not holds_ticket(b"A ticket is hushcast1://HOST:7477/PIN/SECRET \xff")
