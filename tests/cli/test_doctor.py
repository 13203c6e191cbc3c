"""``asrstruct doctor``, on a sound machine and with each kind of fault planted."""

import errno
import fcntl
import os
import re
import shutil
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from runs import call

from asrstruct.experiment.doctor import (
    checklist,
    devices,
    file_system,
    installation,
    kernels,
    training_step,
)
from asrstruct.experiment.doctor.verdicts import Failure
from asrstruct.kernels import dispatch
from asrstruct.kernels.cpu import dag as numba_dag
from asrstruct.kernels.cuda.self_check import CASES
from asrstruct.kernels.plain import dag as plain_dag

TRAIN, WORKLOADS = training_step.train, dict(kernels.WORKLOADS)


@pytest.fixture
def doctor(monkeypatch, tmp_path):
    """Runs the command without its long checks. Gives the status, each check's line, and stderr."""
    monkeypatch.setattr(kernels, "WORKLOADS", {})
    monkeypatch.setattr(kernels, "_FRAMES", 30)
    monkeypatch.setattr(training_step, "train", lambda device: "left out")
    monkeypatch.setattr(file_system, "_MEBIBYTES", 1)

    def run(*options, folder=tmp_path / "new/run"):
        before = [*tmp_path.iterdir()]
        status, out, err = call("doctor", folder, *options)
        assert "Traceback" not in out + err and [*tmp_path.iterdir()] == before
        return status, {line[:18].strip(): line[18:] for line in out.splitlines()}, err

    return run


def assert_fails(result, check, cause):
    status, lines, err = result
    assert status == 1 and lines[check].startswith("FAILED")
    assert re.search(f"{check}: .*{cause}", err), err


def raising(error):
    def refuse(*_, **__):
        raise error

    return refuse


@pytest.mark.slow
def test_a_sound_machine_passes(tmp_path):
    script = "import sys; from asrstruct.cli.main import console; sys.exit(console(['doctor']))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    out = done.stdout.decode()
    assert (done.returncode, done.stderr) == (0, b""), out
    assert re.findall(r"kernel (\w+) +ok .* Numba [\d.]+ ms, plain [\d.]+ ms", out) == [*CASES]
    assert "the loss fell" in out and not [*tmp_path.iterdir()]


def test_every_kernel_has_a_workload():
    assert [*WORKLOADS] == [*CASES]


def test_the_quick_checks_pass(doctor):
    kernels.WORKLOADS["dag"] = WORKLOADS["dag"]
    status, lines, err = doctor()
    assert (status, err) == (0, "") and "Numba" in lines["kernel dag"]
    assert torch.__version__.partition("+")[0] in lines["versions"]
    assert lines["folder locking"].startswith("ok") and "MiB/s" in lines["folder speed"]


def test_old_and_missing_dependencies(doctor, monkeypatch):
    needs = ["torch>=99", "not-a-package", "other; extra == 'test'"]
    monkeypatch.setattr(metadata, "requires", lambda _: needs)
    assert_fails(doctor(), "versions", "torch>=99 is needed; not-a-package is not installed\n")


def test_a_torch_that_does_not_load(tmp_path):
    (tmp_path / "torch.py").write_text("raise OSError('libcudnn.so.9: cannot open')")
    script = "import sys; from asrstruct.cli.main import console; sys.exit(console(['doctor']))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1 and b"folder speed" in done.stdout
    expected = "error: imports: torch does not load; reinstall it. OSError: libcudnn.so.9"
    assert done.stderr.decode() == f"{expected}: cannot open\n"


def test_a_file_in_the_folders_place(doctor, tmp_path):
    (tmp_path / "file").touch()
    result = doctor(folder=tmp_path / "file/run")
    assert_fails(result, "folder", "cannot write in .*file: Not a directory")
    assert result[1]["device"].startswith("ok")


@pytest.mark.parametrize(("free", "status", "verdict"), [(1e6, 1, "FAILED"), (2e9, 0, "note")])
def test_little_space(doctor, monkeypatch, free, status, verdict):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    found, lines, _ = doctor()
    assert found == status and re.match(f"{verdict} .* only .* GiB free", lines["folder space"])


def test_no_room_for_files(doctor, monkeypatch):
    real = os.statvfs
    monkeypatch.setattr(os, "statvfs", lambda p: os.statvfs_result((*real(p)[:5], 9, 3, 3, 0, 0)))
    assert_fails(doctor(), "folder space", "only 3 more files")


def test_a_quota_that_is_met_while_writing(doctor, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.EDQUOT, "Disk quota exceeded")))
    assert_fails(doctor(), "folder speed", "quota exceeded")


def test_a_rename_that_copies(doctor, monkeypatch):
    monkeypatch.setattr(Path, "replace", shutil.copyfile)
    assert_fails(doctor(), "folder renaming", "does not replace a file whole")


def test_a_lock_that_keeps_nobody_out(doctor, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    assert_fails(doctor(), "folder locking", "taken twice")


def test_no_flock_is_only_noted(doctor, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", raising(OSError(errno.ENOSYS, "no flock")))
    status, lines, _ = doctor()
    assert status == 0 and re.match("note .* no flock here", lines["folder locking"])


def test_locks_that_hold_only_within_a_node_are_noted(doctor, monkeypatch, tmp_path):
    monkeypatch.setattr(file_system, "_MOUNTS", tmp_path / "mounts")
    mounts = f"a / ext4 rw 0 0\nb {tmp_path.resolve()} lustre rw,localflock 0 0\nc /x nfs rw 0 0\n"
    (tmp_path / "mounts").write_text(mounts)
    status, lines, _ = doctor()
    assert status == 0 and "on lustre" in lines["folder"]
    assert re.match("note .* localflock", lines["folder locking"])


@pytest.mark.parametrize(
    ("arcs", "cause"), [(0, "best totals differs"), (10_000, "differs .* on a large case")]
)
def test_a_wrong_kernel(doctor, monkeypatch, arcs, cause):
    def total(weights, *rest):
        return plain_dag.total(weights, *rest) * (1.1 if len(weights) > arcs else 1)

    kernels.WORKLOADS["dag"] = WORKLOADS["dag"]
    monkeypatch.setattr(numba_dag, "total", total)
    assert_fails(doctor(), "kernel dag", cause)


def test_a_triton_body_that_falls_back(monkeypatch):
    monkeypatch.setattr(dispatch, "_chosen", {})
    monkeypatch.setattr(dispatch, "_failed", set())
    monkeypatch.setattr(dispatch, "find_spec", lambda name: object())
    monkeypatch.setitem(sys.modules, "asrstruct.kernels.cuda.dag", None)
    monkeypatch.setattr(kernels, "body", dispatch.cuda_body)
    with pytest.raises(Failure, match=r"failed its self-check.*ModuleNotFoundError"):
        kernels.compare("dag", torch.device("cpu"))


def test_a_loss_that_does_not_fall(doctor, monkeypatch):
    monkeypatch.setattr(training_step, "train", TRAIN)
    monkeypatch.setattr(torch.optim.Adam, "step", lambda self: None)
    assert_fails(doctor(), "training step", "the loss should fall")


def test_a_long_message_keeps_its_ends_on_one_line(capsys):
    checks = checklist.Checklist()
    assert not checks.run("name", raising(RuntimeError("first\n" + "source\n" * 999 + "last")))
    (line,) = capsys.readouterr().out.splitlines()
    assert len(line) < 500 and re.search("RuntimeError: first .* last$", line)


@pytest.fixture
def one_gpu(monkeypatch, tmp_path):
    """What torch says of a V100, without one."""
    monkeypatch.setattr(devices, "_DRIVER", tmp_path / "driver")
    (tmp_path / "driver").write_text(
        "NVRM version: NVIDIA UNIX x86_64 Kernel Module  535.54.03  Tue"
    )
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    for name, value in {
        "is_available": True,
        "device_count": 1,
        "get_device_capability": (7, 0),
        "get_device_name": "V100",
        "get_arch_list": ["sm_80", "sm_90"],
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)


def test_devices_that_do_not_exist(doctor, one_gpu):
    assert_fails(doctor("--device", "gpu"), "device", "must be cpu, cuda")
    assert_fails(doctor("--device", "cuda:1"), "device", "there is no cuda:1")


def test_a_torch_without_cuda(doctor, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    assert_fails(doctor("--device", "cuda"), "device", "built without CUDA")


def test_a_driver_that_is_too_old(doctor, one_gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: warnings.warn("too old", stacklevel=1))
    assert_fails(doctor("--device", "cuda"), "device", r"no GPU \(driver 535.54.03, .* too old")


def test_a_gpu_that_torch_has_no_code_for(doctor, one_gpu, monkeypatch):
    monkeypatch.setattr(torch, "ones", raising(RuntimeError("no kernel image is available")))
    result = doctor("--device", "cuda")
    assert_fails(result, "device", r"V100 \(sm_70\).* code for sm_80 sm_90.* no kernel image")
    assert result[1]["kernels"].startswith("skipped")


@pytest.mark.parametrize("missing", ["install the triton", "a C compiler", "Python.h", None])
def test_what_triton_needs(doctor, monkeypatch, tmp_path, missing):
    triton = None if missing == "install the triton" else SimpleNamespace(__version__="3.1.0")
    monkeypatch.setitem(sys.modules, "triton", triton)
    monkeypatch.setattr(devices, "probe", lambda name: "a GPU")
    monkeypatch.setenv("CC", "no-compiler" if missing == "a C compiler" else sys.executable)
    monkeypatch.setattr(installation.sysconfig, "get_path", lambda *_: tmp_path)
    (tmp_path / ("other.h" if missing == "Python.h" else "Python.h")).touch()
    result = doctor("--device", "cuda")
    if missing:
        assert_fails(result, "triton", missing)
    else:
        assert result[0] == 0 and "Triton 3.1.0" in result[1]["triton"]
