"""The code blocks of the README and the docs."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def commands(page, language):
    """The arguments of each `itrace-sparse` command. Blocks marked "console" hold the long measurements."""
    lines = "".join(blocks(page, language)).replace("\\\n", " ").splitlines()
    split = (shlex.split(line, comments=True) for line in lines)
    return [words[words.index("itrace-sparse") + 1 :] for words in split if "itrace-sparse" in words]
