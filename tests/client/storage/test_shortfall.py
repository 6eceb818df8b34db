"""What a client lacks, from the catalogue and its holdings alone."""

from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.storage.shortfall import find_shortfall, side_information
from tests.client.folders import catalogue_of, sha256

NAMES = st.sampled_from("abcde")
FOLDERS = st.dictionaries(NAMES, st.sampled_from([b"", b"1", b"22", b"333"]))


@given(FOLDERS, FOLDERS, st.sets(NAMES), st.sets(NAMES))
def test_making_what_is_lacking_completes_the_folder_and_spares_what_is_relied_on(
    library, folder, names, blocked
):
    catalogue = catalogue_of(library)
    chosen = [entry for entry in catalogue if entry.name in names]
    lacking, usable = find_shortfall(chosen, {name: sha256(data) for name, data in folder.items()}, blocked)

    written = {entry.name: library[entry.name] for entries in lacking.values() for entry in entries}
    assert all(folder.get(name) != data and name not in blocked for name, data in written.items())
    after = folder | written
    assert all(after.get(entry.name) == library[entry.name] for entry in chosen if entry.name not in blocked)
    assert all(sha256(after[name]) == content for content, name in usable.items())

    wanted = {entries[0].id for entries in lacking.values()}
    for content, name in side_information(catalogue, usable, wanted).items():
        assert content not in wanted
        assert {library[entry.name] for entry in catalogue if entry.id == content} == {folder[name]}
