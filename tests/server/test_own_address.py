import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.errors import InputError
from hushcast.server.own_address import OwnAddress, clear_choice


def at(ip, interface="eth0", has_carrier=True):
    return OwnAddress(ipaddress.ip_address(ip), interface, has_carrier)


LOOPBACK = [at("127.0.0.1", "lo"), at("::1", "lo")]
BEST_FIRST = [
    at("192.0.2.7"),
    at("2001:db8::7"),
    at("169.254.3.4", "eth1"),
    at("172.17.0.1", "docker0", has_carrier=False),
    *LOOPBACK,
]


@given(st.lists(st.sampled_from(BEST_FIRST), min_size=1))
def test_the_address_that_clients_most_likely_reach_is_chosen(addresses):
    best = min(addresses, key=BEST_FIRST.index)
    assert clear_choice([at("fe80::1"), *addresses]) == str(best.ip)


def test_equally_good_addresses_are_listed_as_address_takes_them():
    with pytest.raises(InputError) as raised:
        clear_choice([*LOOPBACK, at("2001:db8::7"), at("198.51.100.2", "eth1"), at("192.0.2.7")])
    assert str(raised.value).endswith(
        "--address: 192.0.2.7 (on eth0), 198.51.100.2 (on eth1), [2001:db8::7] (on eth0)"
    )


def test_a_machine_with_no_address_is_told_to_give_one():
    with pytest.raises(InputError, match="--address"):
        clear_choice([at("fe80::1")])
