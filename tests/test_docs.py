import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("recipes/*/README.md")]


@pytest.mark.parametrize(
    "name",
    [
        "lattices",
        "segments",
        "semirings",
        "score-spaces",
        "language-models",
        "error-marking",
        "further-systems",
    ],
)
def test_the_examples_run_and_their_assertions_hold(name):
    page = ROOT / "docs" / f"{name}.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    torch.manual_seed(0)
    exec(compile("\n".join(examples), str(page), "exec"), {"__name__": "manual"})


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\(([^:)#]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
