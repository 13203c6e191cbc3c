"""Help, and what a mistyped command is told."""

import subprocess
import sys

import pytest
from runs import call

from asrstruct.cli.main import COMMANDS, main
from asrstruct.experiment.config.catalogue import groups


def ended(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code, *capsys.readouterr()


def test_help_loads_no_large_library():
    script = (
        "import sys\nfrom asrstruct.cli.main import main\n"
        "try:\n main(['--help'])\nfinally:\n"
        " print(*{'torch', 'numpy', 'numba', 'hydra', 'rich'} & {*sys.modules}, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr.strip()
    assert all(name in done.stdout for name in [*COMMANDS, *groups()["recipe"]])


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_examples(capsys, command):
    status, out, _ = ended(capsys, command, "--help")
    assert status == 0 and f"\n  asrstruct {command} " in out


def test_train_lists_every_choice(capsys):
    words = ended(capsys, "train", "--help")[1].replace(",", " ").split()
    assert {"hybrid", "an4", "margin"} < {o for own in groups().values() for o in own} < {*words}


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("trian", "did you mean train?"),
        ("transcribe a b --ctn", "did you mean --ctm?"),
        ("train --recipe an4", "write recipe=VALUE"),
        ("mark-errors a --text b -o c --method semring", "did you mean semiring?"),
    ],
)
def test_mistyped_commands_and_flags(capsys, arguments, hint):
    status, out, err = ended(capsys, *arguments.split())
    assert (status, out) == (2, "") and hint in err


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("recipe=AN4", "did you mean an4?"),
        ("recipy=an4", "did you mean recipe?"),
        ("an4", "did you mean recipe=an4?"),
        ("scorespace=[bias,durration]", "did you mean duration?"),
        ("trainig.epochs=2", "did you mean training.epochs?"),
        ("recipe=an4 root=here", "did you mean corpus.root?"),
        ("recipe=custom corpus.trian=here", "did you mean corpus.train?"),
        ("acoustic.sat.heads=[]", "acoustic=sat is not chosen"),
        ("+training.epoch=2", "did you mean epochs?"),
        ("--multirun sed=1,2", "did you mean seed?"),
    ],
)
def test_mistyped_keys_and_names(tmp_path, arguments, hint):
    status, out, err = call("train", *arguments.split(), f"out={tmp_path}/run")
    assert (status, out) == (1, "") and hint in err
