"""Every `python` block of the README and the manual runs, and prints what it shows after `>>>`."""

import re
from pathlib import Path

import pytest
from examples import BLOCK, run_blocks

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name_of)
def test_examples(page):
    import matplotlib.pyplot as plt

    text = page.read_text("utf-8")
    ran = 0
    for _ in run_blocks(text, str(page)):
        plt.close("all")
        ran += 1
    assert ran == text.count("```python\n")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []
