"""The manual's examples run, and what it names exists."""

import re

import pytest
import torch
from manual import PAGES, ROOT, commands, python_blocks
from toys import write_tone_folder

from asrstruct.cli.main import parse
from asrstruct.experiment.config.catalogue import groups
from asrstruct.experiment.config.composition import compose_config


def named(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that examples take for granted."""
    monkeypatch.chdir(tmp_path)
    write_tone_folder(tmp_path / "tones", 1, 0)
    (tmp_path / "tones/tones0.wav").rename("speech.wav")
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/an4").symlink_to(ROOT / "tests/stored/model-1")
    (tmp_path / "runs/first").symlink_to(ROOT / "tests/stored/run-1-report")
    (tmp_path / "mine/criterion").mkdir(parents=True)
    option = (ROOT / "docs/configuration.md").read_text("utf-8").split("```yaml")[1].split("```")[0]
    (tmp_path / "mine/criterion/plain.yaml").write_text(option)


@named([page for page in PAGES if python_blocks(page)])
def test_the_examples_run_and_their_assertions_hold(page, folder):
    torch.manual_seed(0)
    code = compile(python_blocks(page), str(page), "exec", dont_inherit=True)
    exec(code, {"__name__": __name__, "torch": torch})


@named([page for page in PAGES if commands(page)])
def test_the_commands_have_real_flags_and_keys(page, folder):
    for words in commands(page):
        if "--help" in words or re.search("NAME|KEY=", " ".join(words)):
            continue
        words = [re.sub(r"^\[(.*)\]$", r"\1", word) for word in words if word != "..."]
        args = parse(words)
        if args.command in ("train", "check") and "--multirun" not in words:
            assert compose_config(args.overrides)["corpus"]


def test_the_table_of_methods_names_real_options_and_modules():
    table = (ROOT / "docs/methods.md").read_text("utf-8")
    options, modules = re.findall(r"`(\w+)=(\w+)`", table), re.findall(r"`(\w+/[\w./]+)`", table)
    assert options and [pair for pair in options if pair[1] not in groups()[pair[0]]] == []
    assert modules and [name for name in modules if not (ROOT / "asrstruct" / name).exists()] == []


def _anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_lead_to_files_and_sections():
    links = [
        (page.parent / target if target else page, anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([^:)#]*)#?([^:)]*)\)", page.read_text("utf-8"))
    ]
    assert links and [path for path, _ in links if not path.exists()] == []
    assert [
        (path, anchor) for path, anchor in links if anchor and anchor not in _anchors(path)
    ] == []
