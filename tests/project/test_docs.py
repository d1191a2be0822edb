import doctest
import re

import pytest
from snippets import PAGES, ROOT, blocks, commands

import itrace_sparse as its
from itrace_problems.cli import make_parser
from itrace_sparse.run.monitor import COUNTS, MEASURES
from itrace_sparse.run.options import DEFAULTS

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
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
