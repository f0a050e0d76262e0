"""Every example in the README, the manual and the docstrings runs, as a user would run it."""

import contextlib
import datetime
import doctest
import inspect
import json
import math
import re
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import public_objects, reference_page

import jaxsplines as js

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCUMENTED = {name: item for name, item in public_objects() if ">>>" in (item.__doc__ or "")}


@contextlib.contextmanager
def default_settings():
    strict = {
        "jax_enable_x64": True,
        "jax_numpy_dtype_promotion": "strict",
        "jax_numpy_rank_promotion": "raise",
    }
    for name, value in zip(strict, (False, "standard", "allow"), strict=True):
        jax.config.update(name, value)
    try:
        yield
    finally:
        plt.close("all")
        for name, value in strict.items():
            jax.config.update(name, value)


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with default_settings():
        for block in code_blocks(page):
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples(name):
    names = {"js": js, "jax": jax, "jnp": jnp, "np": np, "math": math, "datetime": datetime}
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(DOCUMENTED[name]), names, name, None, 0
    )
    with default_settings():
        assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.quick
def test_the_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == reference_page(), "run `make format`"


@pytest.mark.quick
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`|\n\n    [^\n]*", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.quick
def test_the_readme_agrees_with_the_project():
    readme, project = (
        (ROOT / "README.md").read_text(),
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"],
    )
    assert f"Python {project['requires-python'].removeprefix('>=')}" in readme
    (oldest,) = (d.removeprefix("jax>=") for d in project["dependencies"] if "jax>=" in d)
    assert f"JAX {oldest}" in readme
    assert set(re.findall(r"\.\[(\w+)\]", readme)) <= set(project["optional-dependencies"])
    assert all(f"docs/{page.name}" in readme for page in PAGES[1:])


@pytest.mark.quick
def test_notebooks_are_stored_without_output():
    for path in (ROOT / "notebooks").rglob("*.ipynb"):
        assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"]), path
