import re
from pathlib import Path


def test_the_examples_run():
    page = Path(__file__).parents[2] / "docs" / "segments.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert examples
    exec(compile("\n".join(examples), page.name, "exec"), {"__name__": "manual"})
