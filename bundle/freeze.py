"""`make bundle`: hushcast with its own Python, in a folder that needs only glibc.

It is a folder and not one file, since a file would have to unpack itself, and a rescue system may have
nowhere to write. It has every command but the experiments, and `licences/` has the licences of its Python
packages. Run this where hushcast has been installed from a wheel.
"""

import importlib.metadata
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from cx_Freeze import Executable, Freezer

import hushcast

FOLDER = Path("dist/hushcast")
_WHOLE_PACKAGES = ["hushcast", "rich"]  # they import modules by name, which cx_Freeze cannot follow
_FOR_EXPERIMENTS = ["hushcast.lab", "pycryptosat", "z3"]
_UNUSED = ["curses", "readline", "setuptools", "sqlite3", "test", "tkinter", "unittest"]
_GLIBC = re.compile(r"lib(c|dl|m|pthread|resolv|rt|util)\.so\.\d+")
_NOT_IN_THE_BUNDLE = {"filelock", "packaging", "patchelf", "pip", "pycryptosat", "setuptools", "z3-solver"}


def freeze() -> None:
    Freezer(
        [Executable(Path(__file__).with_name("main.py"), target_name="hushcast")],
        packages=_WHOLE_PACKAGES,
        excludes=_FOR_EXPERIMENTS + _UNUSED,
        target_dir=FOLDER,
        compress=False,  # zlib may not be there yet when the first modules are read
        silent=3,
    ).freeze()


def add_system_libraries() -> None:
    """Those that wheels expect of every Linux, other than glibc. `main.py` loads them."""
    found = subprocess.run(["ldd", *FOLDER.rglob("*.so*")], capture_output=True, text=True).stdout
    (system := FOLDER / "lib/system").mkdir()
    for name, path in set(re.findall(r"(\S+) => (/.*) \(", found)):
        if not (_GLIBC.fullmatch(name) or Path(path).resolve().is_relative_to(FOLDER.resolve())):
            shutil.copy(path, system / name)


def add_licences() -> None:
    (licences := FOLDER / "licences").mkdir()
    for package in importlib.metadata.distributions(path=[sysconfig.get_path("purelib")]):
        if package.name not in _NOT_IN_THE_BUNDLE:
            texts = [file for file in package.files or () if re.match("(?i)licen|copying", file.name)]
            (licences / package.name).write_bytes(b"\n\n".join(file.read_binary() for file in texts))


def main() -> None:
    if sys.platform != "linux":
        sys.exit("the bundle is for Linux; build it there")
    shutil.rmtree(FOLDER, ignore_errors=True)
    freeze()
    add_system_libraries()
    add_licences()
    name = FOLDER.with_name(f"hushcast-{hushcast.__version__}-linux-{platform.machine()}")
    shutil.make_archive(str(name), "gztar", FOLDER.parent, FOLDER.name)
    print(f"{FOLDER}/hushcast is ready, and its folder is packed as {name}.tar.gz")


main()
