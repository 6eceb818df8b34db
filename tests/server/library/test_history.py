from hushcast.server.library.views import History


def test_a_history_that_has_forgotten_says_so(monkeypatch):
    monkeypatch.setattr("hushcast.server.library.views._MOST_HISTORY_NAMES", 4)
    history = History()
    for number, name in enumerate("abc", 1):
        history.add(number, {name})
    assert [history.changed_between(earlier, 3) for earlier in range(4)] == [None, {"b", "c"}, {"c"}, set()]
