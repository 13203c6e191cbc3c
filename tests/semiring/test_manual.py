import re
from pathlib import Path

import torch


def test_the_examples_run_and_their_assertions_hold():
    page = Path(__file__).parents[2] / "docs" / "semirings.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    torch.manual_seed(0)
    exec(compile("\n".join(examples), str(page), "exec"), {})
