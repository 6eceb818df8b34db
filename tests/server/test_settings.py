import pytest

from hushcast import InputError
from hushcast.server.settings import Settings, parse_rate


@pytest.mark.parametrize(
    ("text", "bits"),
    [("100mbit", 1e8), ("1.5Gbit/s", 1.5e9), (" 64 kbps", 64e3), ("10M", 1e7), ("2000000", 2e6), (1e6, 1e6)],
)
def test_rates_as_people_write_them(text, bits):
    assert parse_rate(text) == bits


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": "100MBps"}, "bits a second"),
        ({"rate": "100"}, "at least 64kbit"),
        ({"rate": float("nan")}, "not usable"),
        ({"group": "10.0.0.1:7477"}, "not a multicast group"),
        ({"listen": "7477"}, "not HOST:PORT"),
        ({"mode": "open"}, "no mode 'open'"),
        ({"k": 0}, "k must be a whole number of at least 1"),
        ({"cohort": 0}, "at least 1, or all"),
        ({"cohort": "8"}, "at least 1, or all"),
        ({"scheme": "shortest"}, "no scheme"),
        ({"ttl": 256}, "from 0 to 255"),
        ({"max_wait": float("nan")}, "0 or more seconds"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(InputError, match=words):
        Settings(**options)
