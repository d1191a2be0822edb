import doctest
import importlib
import pkgutil
import re

import pytest
from snippets import PAGES, ROOT, TUTORIALS, blocks, commands

import itrace_sparse as its
from itrace_problems.cli import make_parser
from itrace_sparse import adapters
from itrace_sparse.run.monitor import COUNTS, MEASURES
from itrace_sparse.run.options import DEFAULTS

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


# The tutorials run with the integration tests.
@pytest.mark.parametrize("page", [p for p in PAGES if p not in TUTORIALS], ids=lambda page: page.name)
def test_python_snippets_run_and_pass_their_own_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)


@every_page
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands(page, "sh") + commands(page, "console"):
        assert make_parser().parse_args(arguments).run
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", its.__all__)
def test_docstring_examples(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(its, name), globs=vars(its).copy()):
        assert runner.run(example).failed == 0


def test_the_reference_is_complete():
    text = "".join(
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("options.md", "embedding.md")
    )
    assert [
        name for name in (*DEFAULTS, *COUNTS, *MEASURES, *its.Status.__members__) if f"`{name}`" not in text
    ] == []


def test_the_api_page_has_every_public_name():
    modules = ["itrace_sparse", "itrace_sparse.compat", "itrace_problems"]
    modules += [
        f"{adapters.__name__}.{found.name}"
        for found in pkgutil.iter_modules(adapters.__path__)
        if not found.name.startswith("_")
    ]
    sections = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split(".. module:: ")[1:]
    shown = {text.split()[0]: set(re.findall(r"\.\. auto\w+:: (\w+)", text)) for text in sections}
    assert shown == {name: set(importlib.import_module(name).__all__) for name in modules}
