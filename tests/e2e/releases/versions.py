"""Runs the commands of an earlier release, or of today's code."""

import pytest

from tests.support import finish

# The commit of every release that today's code must work with. Add a line for each new one.
RELEASES = {
    "0.1.0": "753527b",
    "0.2.0": "ec934d7",
    "0.3.0": "c9f8ffe",
}
SIZES = {"first": 1_500_000, "second": 1_500_000, "folder/notes.txt": 100, "empty": 0}


def only(*versions):
    """Run a test against these releases, and not against all."""
    return pytest.mark.parametrize("release_folder", versions, indirect=True)


def since(version):
    """Run a test against this release and the later ones."""
    return only(*list(RELEASES)[list(RELEASES).index(version) :])


class Version:
    """Runs the commands of one version of hushcast. `prefix` selects it; without one it is today's."""

    def __init__(self, commands, prefix=(), release=None):
        self._commands = commands
        self._release = release
        self.prefix = prefix
        self.processes = []

    def is_before(self, release):
        return self._release in list(RELEASES)[: list(RELEASES).index(release)]

    def start(self, *arguments, ticket=None, host=()):
        process = self._commands.start(*arguments, ticket=ticket, prefix=[*host, *self.prefix])
        self.processes.append(process)
        return process

    def run(self, *arguments, ticket=None):
        return output_of(self.start(*arguments, ticket=ticket))

    def serve(self, library, *flags, listen="127.0.0.1:0", host=()):
        ttl = 1 if host else 0
        prefix = [*host, *self.prefix]
        process, address = self._commands.serve(library, "--ttl", ttl, *flags, listen=listen, prefix=prefix)
        self.processes.append(process)
        return process, address

    def invite(self, name, address, *flags):
        return self.run("invite", name, "--state", "state", "--address", address, *flags).strip()


def output_of(process):
    done = finish(process)
    assert done.returncode == 0, done.stderr
    return done.stdout


def stop(*processes):
    for process in processes:
        process.terminate()
    return [output_of(process) for process in processes]
