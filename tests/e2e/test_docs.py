import ast
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import hushcast
from hushcast.cli.group import cli
from tests.support import check_usage

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
MOST_WORDS = 20_000  # to stay below this, leave out a topic; do not squeeze sentences


@pytest.mark.slow
def test_the_example_of_the_python_api_runs(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(), re.S)
    done = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout) == (0, "", "[('a.txt', 'delivered')]\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_that_is_shown_has_valid_flags(page):
    for block in re.findall(r"```(?:sh|console)\n(.*?)```", page.read_text(), re.S):
        for line in re.findall(r"(?:^ *|^ *\$ |\| |/)hushcast (\w.*)", block, re.M):
            check_usage(line)


def test_every_public_name_exists_and_is_listed():
    page = (ROOT / "docs/reference/python.md").read_text()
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


def options_of_all_commands():
    context = click.Context(cli)
    commands = [cli, *(cli.get_command(context, name) for name in cli.list_commands(context))]
    return [option for each in commands for option in each.params if isinstance(option, click.Option)]


def test_every_flag_is_described_in_its_help():
    assert [option.opts for option in options_of_all_commands() if not option.help] == []


def test_the_list_of_changes_begins_with_this_version():
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == hushcast.__version__


def test_the_manual_stays_short():
    manual = [page for page in PAGES if page.parent.name != "internals"]
    assert sum(len(page.read_text().split()) for page in manual) <= MOST_WORDS


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
    return anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)]*)\)", page.read_text())
    assert [link for link in links if not leads_somewhere(page, link)] == []
