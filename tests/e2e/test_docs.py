import ast
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import hushcast
from hushcast.cli.group import cli

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["docs/experiments.md", "docs/masks.md", "docs/python.md"])
@pytest.mark.slow
def test_the_python_examples_run(page, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    assert examples
    for example in examples:
        done = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout


def test_every_public_name_exists_and_is_listed():
    page = (ROOT / "docs/python.md").read_text()
    listed = re.findall(r"`(?:await )?(\w+)", page)
    assert [name for name in hushcast.__all__ if not getattr(hushcast, name) or name not in listed] == []


def test_every_module_and_class_says_what_it_is_for():
    folders = ("client", "coding", "hushcast", "protocol", "server")
    silent = [
        (path.name, getattr(node, "name", "the module"))
        for folder in folders
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert silent == []


def test_the_page_on_the_paper_names_only_tests_and_files_that_exist():
    page = (ROOT / "docs/paper.md").read_text()
    tests = {
        name
        for path in (ROOT / "tests").rglob("test_*.py")
        for name in re.findall(r"def (test_\w+)", path.read_text())
    }
    named = set(re.findall(r"`(test_\w+)`", page))
    assert len(named) > 20 and named <= tests
    assert [path for path in re.findall(r"`([\w/]+\.py)`", page) if not (ROOT / path).exists()] == []


def test_every_flag_is_described():
    text, context = "".join(page.read_text() for page in PAGES), click.Context(cli)
    commands = [cli.get_command(context, name) for name in cli.list_commands(context)]
    flags = {flag for each in commands for option in each.params for flag in option.opts if "--" in flag}
    assert flags - set(re.findall(r"--[a-z-]+", text)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
