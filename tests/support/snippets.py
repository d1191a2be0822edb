"""The code blocks of the README and the docs. As a script, it draws the tutorials' pictures again."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def commands(page, language):
    """The arguments of each `itrace-sparse` command. Blocks marked "console" hold the long measurements."""
    lines = "".join(blocks(page, language)).replace("\\\n", " ").splitlines()
    split = (shlex.split(line, comments=True) for line in lines)
    return [words[words.index("itrace-sparse") + 1 :] for words in split if "itrace-sparse" in words]


def run_page(page, folder):
    """Run a page's snippets as one program, in a process of its own."""
    program = "\n".join(blocks(page, "python"))
    subprocess.run([sys.executable, "-W", "error", "-c", program], cwd=folder, check=True, timeout=1200)


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        run_page(tutorial, tutorial.parent)
