"""A client's folder and a catalogue, for the tests that need no server."""

import contextlib
import hashlib
import threading

from hushcast.client.listing import Listing
from hushcast.client.planning.guard import FolderGuard
from hushcast.client.planning.holdings import HashCaches
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.target import Target
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.folder_update import FolderUpdate
from hushcast.content.digests import SHA256
from hushcast.lab.workloads import mark_finished
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import TreeNotes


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


class Get:
    """Takes the steps of `get` on a folder, with the test in the place of the server."""

    def __init__(self, update, cache, overwrite):
        self.update, self.job, self._cache = update, update.job, cache
        self._policy = Policy(is_mirror=False, overwrite=overwrite)

    def review(self, library, names):
        """The byte ranges that it asks for, and the ids that it says it has."""
        listing = Listing({entry.name: entry for entry in catalogue_of(library)}, {}, TreeNotes())
        target = Target(listing, [name for name in names if name in library], self._policy, ())
        self.update.prepare(target, self._cache, False, threading.Event())
        self.update.begin(threading.Event())
        return self.job.workspace.wants, sorted(self.job.workspace.held)

    def receive(self, content, offset, data):
        """Hand it some bytes, as the decoder does."""
        workspace = self.job.workspace
        partial = workspace.partial_of(content)
        partial.write(offset, memoryview(data))
        partial.finalise(offset, memoryview(data))
        if partial.complete:
            workspace.on_complete(content)
            if content in workspace.rest:
                self.job.finish((), threading.Event())

    def written(self):
        self.update.end_plan()
        return set(self.update.changes)

    def errors(self):
        return {name: failure.message for name, failure in self.update.failures().items()}


@contextlib.contextmanager
def open_get(folder, overwrite=False):
    home = folder.with_name("cache")
    with contextlib.closing(Folder(folder)) as opened, contextlib.closing(HashCaches(folder, home)) as caches:
        guard = FolderGuard(folder, (), home)
        with contextlib.closing(FolderUpdate(opened, DownloadJob(opened, home), guard, None)) as update:
            yield Get(update, caches.of(SHA256), overwrite)
