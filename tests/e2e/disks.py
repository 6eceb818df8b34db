"""Mounts real file systems for a test. Where that is not possible, the test is skipped with the reason."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest


def _run_or_skip(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        pytest.skip(f"cannot mount a file system here: {done.stderr.strip()}")
    return done.stdout.strip()


def make_image(path, megabytes, *mkfs):
    path.touch()
    os.truncate(path, megabytes << 20)
    _run_or_skip(*mkfs, path)
    return path


class Mounts(contextlib.ExitStack):
    """Each method returns its mount point. All are unmounted at the end."""

    def tmpfs(self, folder, size="50%"):
        return self._mount(folder, "mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs")

    def bind(self, source, folder):
        return self._mount(folder, "mount", "--bind", source)

    def ext4(self, image, folder, options="defaults"):
        return self._mount(folder, "mount", "-o", f"loop,{options}", image)

    def exfat(self, folder):
        device = self.loop(make_image(folder.with_suffix(".img"), 16, "mkfs.exfat"))
        return self._mount(folder, "mount.exfat-fuse", device)

    def loop(self, image, *flags):
        """A block device, and no mount point."""
        device = _run_or_skip("losetup", "--find", "--show", *flags, image)
        self.callback(subprocess.run, ["losetup", "--detach", device], check=True)
        return Path(device)

    def device(self, device, folder):
        return self._mount(folder, "mount", device)

    def bindfs(self, source, folder, *options):
        return self._mount(folder, "bindfs", *options, source)

    def overlay(self, lower, top):
        for name in ("upper", "work"):
            (top / name).mkdir(parents=True)
        options = f"lowerdir={lower},upperdir={top}/upper,workdir={top}/work,redirect_dir=off"
        return self._mount(top / "merged", "mount", "-t", "overlay", "-o", options, "overlay")

    def hung(self, folder):
        """A FUSE mount with no daemon."""
        folder.mkdir(parents=True)
        try:
            device = os.open("/dev/fuse", os.O_RDWR)
        except OSError as error:
            pytest.skip(f"cannot mount a file system here: {error}")
        options = f"fd={device},rootmode=40000,user_id=0,group_id=0"
        try:
            _run_or_skip("mount", "-i", "-t", "fuse", "-o", options, "hung", folder, pass_fds=[device])
            self.callback(subprocess.run, ["umount", "--lazy", "--no-canonicalize", folder], check=True)
        finally:
            self.callback(os.close, device)

    def _mount(self, folder, *command):
        if not folder.exists():
            folder.mkdir(parents=True)
        _run_or_skip(*command, folder)
        self.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
        return folder
