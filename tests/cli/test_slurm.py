"""Runs under a real Slurm of one node, which these tests start on the loopback address."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from runs import GMM_ONLY, SMALL
from toys import write_tone_folder

pytestmark = pytest.mark.slurm
SCRIPT = Path(__file__).parents[2] / "scripts/slurm_train.sbatch"
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=200000
PartitionName=low Nodes=ALL Default=YES PriorityTier=1
PartitionName=high Nodes=ALL PriorityTier=2
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Runs a command, in the tests' folder, and gives its output."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))) or os.geteuid():
        pytest.skip("needs Slurm's daemons, munge and root")
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    ports = [free_port(), free_port()]
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, host=host, ports=ports))
    (folder / "munge.key").write_bytes(os.urandom(64))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": path}
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]

    def run(*command):
        done = subprocess.run(
            [*map(str, command)], env=env, cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    daemons = []
    try:
        for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            with (folder / f"{command[0]}.log").open("w") as log:
                daemons.append(subprocess.Popen(command, env=env, stdout=log, stderr=log))
            until((folder / "munge.socket").exists, 30)
        until(lambda: "idle" in run("sinfo"), 60)
        write_tone_folder(folder / "train", 36, 0)
        write_tone_folder(folder / "test", 9, 1)
        yield run
        run("scancel", "--me")
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()


RUN = ["recipe=custom", "corpus.train=train", "corpus.test=test", *SMALL, *GMM_ONLY]


def test_the_batch_script_is_preempted_requeued_and_finishes(slurm, tmp_path):
    log, longer = tmp_path / "log", ["training.epochs=150", "cluster.checkpoint_seconds=0"]
    node = [
        "--nodes=1",
        "--ntasks-per-node=2",
        "--cpus-per-task=1",
        "--gres=none",
        f"--output={log}",
    ]
    job = slurm("sbatch", "--parsable", *node, SCRIPT, *RUN, *longer, f"out={tmp_path}/run").strip()
    until(lambda: [*tmp_path.glob("run/cache/.unfinished/*/*.checkpoint")])
    slurm("sbatch", "--partition=high", "--ntasks=2", "--wrap=true")
    until(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job))
    until(lambda: "JobState=COMPLETED" in slurm("scontrol", "show", "job", job))
    text = log.read_text()
    assert text.count("Running on 2 ranks") == 2 and "gmm+margin: resuming after step" in text
    assert text.count("| system") == 1 and "Traceback" not in text
    assert json.loads((tmp_path / "run/results.json").read_text())["systems"]["gmm"]["average"] == 0


def test_a_job_array_makes_shards(slurm, tmp_path):
    """The caller holds one of the node's two CPUs, so a job that asked for both would wait."""
    code = f"""
import os, pathlib, time, torch
from asrstruct.cluster.ranks import Place
from asrstruct.cluster.settings import ClusterSettings, JobSettings
from asrstruct.cluster.team import lead

folder = pathlib.Path({str(tmp_path)!r})
def write(number, path):
    path.write_text(os.environ.get("SLURM_ARRAY_JOB_ID", "caller"))
    while number == 1 and not (folder / "3").exists():
        time.sleep(0.1)

jobs = JobSettings("slurm", 4, 0.0, {{"timeout_min": 5, "mem_gb": 1, "cpus_per_task": 1}})
with lead(ClusterSettings(jobs=jobs), Place(), torch.device("cpu"), folder / "logs") as team:
    team.make([folder / str(number) for number in range(4)], write)
"""
    slurm("srun", "--time=4", sys.executable, "-c", code)
    assert [(tmp_path / name).read_text().isdigit() for name in "0123"] == [
        False,
        False,
        True,
        True,
    ]
    until(lambda: not slurm("squeue", "--noheader"), 60)


def test_a_sweep_runs_through_submitits_launcher(slurm, tmp_path):
    sweep = ["--multirun", "hydra/launcher=submitit_slurm", "training.l2=1,2", f"out={tmp_path}"]
    assert slurm("asrstruct", "train", *RUN, *sweep).count("| system") == 2
    assert len([*tmp_path.glob("cache/gmm-*/model.safetensors")]) == 1
