"""The examples in docstrings and in docs/reference/coding.md run, and that page lists the public names."""

import doctest
import inspect
from pathlib import Path

import pytest

from hushcast import coding

PAGE = Path(__file__).parents[2] / "docs/reference/coding.md"


@pytest.mark.parametrize("name", coding.__all__)
def test_each_public_name_is_listed_and_has_an_example_that_runs(name):
    assert f"`{name}`" in PAGE.read_text().partition("the public names")[2]
    # A type alias does not know where it was defined; the function that takes it has the example.
    documented = coding.as_instance if name == "InstanceLike" else getattr(coding, name)
    result = doctest.testmod(inspect.getmodule(documented))
    assert result.attempted and not result.failed


def test_the_examples_of_the_page():
    example = doctest.DocTestParser().get_doctest(PAGE.read_text().replace("```", ""), {}, "page", None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
