"""The record of a hook that is owed."""

import asyncio

import pytest

from hushcast.client.hook import OwedHook
from hushcast.errors import HushcastError


async def names_run_for(path):
    runs = []

    async def hook(names):
        runs.append(names)

    await OwedHook(path, hook).run_if_owed()
    return runs


@pytest.mark.parametrize(
    ("record", "names"),
    [("920192c40161c403622f63", ["a", "b/c"]), ("920290", ["."]), ("", ["."])],
    ids=["version 1", "a later version", "damaged"],
)
async def test_a_record_is_owed_once(tmp_path, record, names):
    (tmp_path / "owed").write_bytes(bytes.fromhex(record))
    assert await names_run_for(tmp_path / "owed") == [names]
    assert await names_run_for(tmp_path / "owed") == []


@pytest.mark.parametrize(("changed", "runs"), [(None, [["a", "b"]]), (["b"], [["b"]]), ([], [])])
async def test_names_are_owed_from_before_they_change_until_it_is_known_which_did(tmp_path, changed, runs):
    hook = OwedHook(tmp_path / "owed", None)
    await hook.begin()
    hook.before_changing(["a", "b"])
    if changed is not None:
        hook.after_changing(changed)
    hook._lock.close()  # as when the process is killed
    assert await names_run_for(tmp_path / "owed") == runs


async def test_a_hook_runs_though_its_record_cannot_be_written(tmp_path, caplog):
    (tmp_path / "file").touch()
    runs = []

    async def hook(names):
        runs.append(names)

    owed = OwedHook(tmp_path / "file/owed", hook)
    await owed.begin()
    owed.after_changing(["a"])
    await owed.run_if_owed()
    assert runs == [["a"]] and "cannot record" in caplog.text


async def test_a_slow_hook_does_not_settle_what_an_overlapping_run_owes(tmp_path):
    async def slow(names):
        await asyncio.sleep(0.3)

    async def failing(names):
        raise HushcastError("it has failed")

    async def update(hook):
        owed = OwedHook(tmp_path / "owed", hook)
        await owed.begin()
        owed.after_changing(["same"])
        await owed.run_if_owed()

    first = asyncio.create_task(update(slow))
    await asyncio.sleep(0.1)
    with pytest.raises(HushcastError):
        await update(failing)
    await first
    assert await names_run_for(tmp_path / "owed") == [["same"]]
