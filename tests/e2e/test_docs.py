import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

import hushcast
from hushcast.cli.group import cli
from tests.support import HUSHCAST, check_usage

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [ROOT / page for page in ("README.md", "docs/operators.md", "docs/researchers.md")]


@pytest.mark.parametrize("page", ["experiments.md", "masks.md", "python.md"])
@pytest.mark.slow
def test_the_python_examples_run(page, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference" / page).read_text(), re.S)
    assert examples
    for example in examples:
        done = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout


@pytest.mark.slow
def test_the_python_examples_of_the_guide_print_what_it_shows(tmp_path):
    page = (ROOT / "docs/researchers.md").read_text()
    examples = re.findall(r"```python\n(.*?)```\n\n```\n(.*?)```", page, re.S)
    assert len(examples) == page.count("```python") > 0
    for example, shown in examples:
        assert subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True) == shown


@pytest.mark.slow
def test_plan_limit_and_explain_print_what_the_guides_show(tmp_path):
    text = "".join(page.read_text() for page in GUIDES)
    examples = re.findall(
        r"```console\n\$ ([^\n]*hushcast (?:plan|limit|explain)[^\n]*)\n(.*?)```", text, re.S
    )
    assert len(examples) == 4
    for command, shown in examples:
        line = command.replace("hushcast", shlex.join(HUSHCAST))
        printed = subprocess.check_output(f"export COLUMNS=80; {line}", shell=True, cwd=tmp_path, text=True)
        assert [part for part in shown.split("...\n") if part not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_that_is_shown_has_valid_flags(page):
    for block in re.findall(r"```(?:sh|console)\n(.*?)```", page.read_text(), re.S):
        for line in re.findall(r"(?:^|^\$ |\| )hushcast (.*)", block, re.M):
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


def test_the_page_on_the_paper_names_only_tests_and_files_that_exist():
    page = (ROOT / "docs/reference/paper.md").read_text()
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
