from snippets import ROOT, blocks


def test_the_manual_quotes_the_examples():
    """Its blocks need other packages, so they are run as parts of the examples."""
    examples = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "examples").glob("*.py"))
    quoted = blocks(ROOT / "docs" / "adapters.md", "py")
    assert len(quoted) == 5
    assert [block for block in quoted if block not in examples] == []
