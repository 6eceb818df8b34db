from types import SimpleNamespace

from hushcast.server.delivery.link_scheduler import time_slice_seconds


def test_each_name_has_an_equal_part_of_the_link():
    class Contender(SimpleNamespace):
        __hash__ = object.__hash__

    contenders = [
        Contender(tickets=names, is_slow=is_slow)
        for names, is_slow in (("abc", False), ("cd", False), ("e", True))
    ]
    assert [time_slice_seconds(each, contenders) for each in contenders] == [2.5 / 4, 1.5 / 4, 0.1]
