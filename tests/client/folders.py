"""A client's folder and a catalogue, for the tests that need no server."""

import asyncio
import contextlib
import hashlib
import threading

from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.holdings import HashCaches
from hushcast.client.storage.installing import Installer
from hushcast.lab.workloads import mark_finished
from hushcast.protocol.catalogue import Entry


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def catalogue_of(files):
    """Entries for {name: bytes}. Ids count the distinct contents, in order."""
    contents = list(dict.fromkeys(files.values()))
    return [
        Entry(contents.index(data), name, len(data), 0, False, sha256(data)) for name, data in files.items()
    ]


def write_files(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
        mark_finished(folder / name)


@contextlib.contextmanager
def open_job(folder, overwrite=False):
    with (
        contextlib.closing(Folder(folder)) as opened,
        contextlib.closing(HashCaches(folder, folder.with_name("cache"))) as caches,
        contextlib.closing(
            DownloadJob(opened, caches, Installer(opened, overwrite=overwrite, sync=False))
        ) as job,
    ):
        asyncio.run(opened.lock())
        yield job


def review(job, library, names):
    """The byte ranges that the job asks for, and the ids that it says it has."""
    catalogue = catalogue_of(library)
    chosen = [entry for entry in catalogue if entry.name in names]
    job.review(catalogue, chosen, threading.Event())
    return job.workspace.wants, sorted(job.workspace.held)


def receive(job, content, offset, data):
    """Hand the job some bytes, as the decoder does."""
    partial = job.workspace.partial_of(content)
    partial.write(offset, memoryview(data))
    partial.finalise(offset, memoryview(data))
    if partial.complete:
        job.workspace.on_complete(partial)
        if content in job.workspace.rest:
            job.finish((), threading.Event())


def statuses(job):
    return {outcome.name: outcome.status for outcome in job.outcomes()}


def errors(job):
    return {outcome.name: outcome.error for outcome in job.outcomes() if outcome.error}
