import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from benchmarks.lan import SERVER
from tests.client.folders import write_files
from tests.support import content

ROOT = Path(__file__).parents[2]
PARTS = ["client", "coding", "protocol", "server"]


@pytest.fixture
def source(tmp_path):
    """A copy of the source with no links, and a wheel of it in `dist`."""
    top = tmp_path / "source"
    for part in PARTS:
        shutil.copytree(ROOT / part, top / part)
    shutil.copytree(ROOT / "hushcast", top / "hushcast", ignore=shutil.ignore_patterns(*PARTS))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, top)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=top, check=True)
    shutil.rmtree(top / "build")
    return top


def test_the_wheel_holds_every_module_under_one_name_and_needs_no_links(source):
    modules = {
        f"hushcast/{path.relative_to(source)}".replace("hushcast/" * 2, "hushcast/")
        for path in source.rglob("*.py")
    }
    with zipfile.ZipFile(*source.glob("dist/*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == modules | {
            "hushcast/py.typed"
        }


def install(wheel, folder):
    """Into a new environment. It borrows our libraries, but not our editable install of hushcast."""
    venv.create(folder, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-index", "--no-deps", wheel], check=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))


@pytest.mark.slow
def test_three_commands_of_an_installed_wheel_deliver_a_folder(source, lan, tmp_path):
    install(*source.glob("dist/*.whl"), tmp_path / "installed")
    shutil.rmtree(source)
    write_files(tmp_path / "library", {"notes.txt": b"notes", "videos/first": os.urandom(2_000_000)})

    def start(host, line):
        environment = {
            "HOME": str(tmp_path / f"home-{host}"),
            "PATH": f"{tmp_path}/installed/bin:{os.environ['PATH']}",
        }
        command = lan.on(host, "sh", "-c", f"exec {line}")
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True)

    def run(host, line):
        with start(host, line) as process:
            log = process.communicate(timeout=60)[1]
        assert process.returncode == 0, log
        return log

    assert run(1, "python -c 'import sys, hushcast; print(hushcast.__file__, file=sys.stderr)'").startswith(
        str(tmp_path / "installed")
    )
    with start(SERVER, "hushcast serve library") as server:
        try:
            assert " serving " in server.stderr.readline()
            run(SERVER, "hushcast invite lab > ticket")
            run(1, "hushcast sync --into copy --ticket-file ticket")
        finally:
            server.terminate()
    assert content(tmp_path / "copy") == content(tmp_path / "library")
    assert (tmp_path / f"home-{SERVER}/.local/state/hushcast/server.pem").exists()
