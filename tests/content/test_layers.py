"""A changed version of a mapping is like a changed copy, and leaves every earlier version as it was."""

from hypothesis import given
from hypothesis import strategies as st

from hushcast.content.duplicates import NamesByContent
from hushcast.content.layers import flat, updated

CHANGES = st.dictionaries(st.integers(-3, 6), st.none() | st.integers(0, 2), max_size=4)


@given(st.sampled_from([0, 3, 300]), st.lists(CHANGES, max_size=8))
def test_versions_of_a_mapping(size, steps):
    versions = [(dict.fromkeys(range(size), 0), dict.fromkeys(range(size), 0))]
    for changes in steps:
        mapping, copy = versions[-1]
        copy = {key: value for key, value in (copy | changes).items() if value is not None}
        versions.append((updated(mapping, changes), copy))
    for mapping, copy in versions:
        assert flat(mapping) == dict(mapping) == copy and len(mapping) == len(copy)
        assert all((key in mapping, mapping.get(key)) == (key in copy, copy.get(key)) for key in range(-3, 7))


@given(st.lists(st.dictionaries(st.sampled_from("abcde"), st.none() | st.integers(0, 2)), max_size=8))
def test_the_names_of_each_content(steps):
    versions = [(NamesByContent(), {})]
    for changes in steps:
        names, ids = versions[-1]
        removed = {name: ids[name] for name in changes if name in ids}
        added = [(name, content) for name, content in changes.items() if content is not None]
        ids = {name: content for name, content in (ids | changes).items() if content is not None}
        versions.append((names.changed(removed, added), ids))
    for names, ids in versions:
        assert {content: ids[name] for content, name in names.described(str).items()} == {
            each: each for each in ids.values()
        }
        for content in range(3):
            assert sorted(names.of(content)) == sorted(name for name in ids if ids[name] == content)
