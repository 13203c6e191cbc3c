import importlib
import sys

import pytest

from asrstruct.errors import InputError
from asrstruct.io.user_code import code_digests

FILES = {
    "own/__init__.py": "",
    "own/feature.py": (
        "import numpy\nfrom . import base\nfrom own_sizes import SIZE\n"
        "class Mine(base.Base):\n    def run(self):\n        from own.late import value\n"
    ),
    "own/base.py": "class Base:\n    scale = 1\n",
    "own/late.py": "value = 1\n",
    "own/unrelated.py": "value = 1\n",
    "own_sizes.py": "SIZE = 1\n",
}


@pytest.mark.parametrize(
    ("file", "added", "matters"),
    [
        ("own/feature.py", "Mine.scale = 2", True),
        ("own/feature.py", "\n# a comment", False),
        ("own/base.py", "Base.scale = 2", True),
        ("own/late.py", "value = 2", True),
        ("own_sizes.py", "SIZE = 2", True),
        ("own/unrelated.py", "value = 2", False),
    ],
)
def test_the_digest_follows_the_code_that_a_class_imports(
    tmp_path, monkeypatch, file, added, matters
):
    (tmp_path / "own").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)

    def imported():
        for name in ("own", "own.feature", "own.base", "own_sizes"):
            sys.modules.pop(name, None)
        return importlib.import_module("own.feature").Mine

    before = code_digests(running := imported())
    (tmp_path / file).write_text(FILES[file] + added)
    assert code_digests(running) == before
    assert (code_digests(imported()) != before) == matters


def test_a_class_without_a_file_is_known_by_its_methods():
    def digest(number):
        names = {"__name__": "notebook_cell"}
        exec(f"class Mine:\n    def run(self):\n        return [x * {number} for x in self]", names)
        return code_digests(names["Mine"])

    assert digest(1) == digest(1) != digest(2)


def test_our_own_classes_add_nothing_to_a_key():
    assert code_digests(InputError) == []
