"""Every example on the researchers' pages runs, and prints what the page shows."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs/researchers.md").read_text()
REFERENCE = {
    name: (ROOT / f"docs/reference/{name}.md").read_text()
    for name in ("coding", "experiments", "masks", "paper")
}
ALL_PAGES = "".join([GUIDE, *REFERENCE.values()])
PARTS = ["client", "coding", "protocol", "server"]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", ALL_PAGES, re.S)


def shell(script, folder, **variables):
    """Runs it where `hushcast` and `python3` are ours, and returns what it prints."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "80"} | variables
    return subprocess.check_output(["sh", "-ec", script], cwd=folder, env=environment, text=True)


def test_every_example_is_of_a_kind_that_a_test_runs():
    """`test_manual.py` runs the one in `pycon`, and the blocks without a language are what Python prints."""
    languages = re.findall(r"^```(\w*)\n.*?^```", ALL_PAGES, re.S | re.M)
    assert set(languages) == {"sh", "console", "python", "pycon", ""}
    assert languages.count("") == languages.count("python") == GUIDE.count("```python")
    assert languages.count("pycon") == REFERENCE["coding"].count("```pycon")


@pytest.mark.slow
def test_the_python_examples_print_what_the_guide_shows(tmp_path):
    examples, shown = zip(*re.findall(r"```python\n(.*?)```\n\n```\n(.*?)```", GUIDE, re.S), strict=True)
    assert len(examples) == GUIDE.count("```python")
    command = [sys.executable, "-c", "\n".join(examples)]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "".join(shown)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("example", blocks("console"), ids=lambda text: text.split("hushcast ")[1].split()[0])
def test_a_command_prints_what_is_shown(example, tmp_path):
    command, _, shown = example.removeprefix("$ ").partition("\n")
    printed = shell(command, tmp_path)
    assert [part for part in shown.split("...\n") if part not in printed] == []


@pytest.mark.slow
def test_the_other_commands_run(tmp_path):
    """The install has the next test, and `reproduce` has `test_reproduce_writes_every_figure`."""
    (audits,) = [each for each in blocks("sh") if "pip install" not in each and "reproduce" not in each]
    table, line = shell(audits, tmp_path).rstrip().rsplit("\n", 1)
    assert table.count(" of 23") >= 3 and '"requests_exposed": 2' in line


@pytest.mark.slow
def test_the_guides_install_picks_up_an_edited_scheme(tmp_path):
    for part in PARTS:
        shutil.copytree(ROOT / part, tmp_path / part)
    shutil.copytree(ROOT / "hushcast", tmp_path / "hushcast", symlinks=True)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    # There is no network, so the new environment borrows our libraries, but not our install of hushcast.
    borrowed = tmp_path / "borrowed"
    borrowed.mkdir()
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "hushcast" not in package.name and not package.name.startswith("pip"):
            (borrowed / package.name).symlink_to(package)
    offline = {"PYTHONPATH": str(borrowed), "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    (install,) = [each for each in blocks("sh") if "pip install" in each]
    shell(install, tmp_path, **offline)

    def first_line():
        limit = "printf '10\\n01\\n11\\n' | ../.venv/bin/hushcast limit - --k 2 --scheme scr"
        return shell(limit, borrowed, **offline).splitlines()[0]

    assert first_line().startswith("T_k = 2 ")
    with open(tmp_path / "coding/schemes/scr.py", "a") as file:
        file.write("\n\ndef scr(task, effort):\n    return uncoded(task)\n")
    assert first_line().startswith("T_k = 3 ")


def test_the_page_on_the_paper_names_only_tests_and_files_that_exist():
    page = REFERENCE["paper"]
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert len(named) > 20 and [name for name in named if f"def {name}(" not in tests] == []
    assert [path for path in re.findall(r"`([\w/]+\.py)`", page) if not (ROOT / path).exists()] == []
