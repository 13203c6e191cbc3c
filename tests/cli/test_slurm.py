"""Runs under a real Slurm of three nodes, which these tests start on the loopback address."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from runs import GMM_ONLY, SMALL
from toys import write_tone_folder

pytestmark = pytest.mark.slurm
SCRIPT = Path(__file__).parents[2] / "scripts/slurm_train.sbatch"
HOST = socket.gethostname().partition(".")[0]
NODES = [HOST, f"{HOST}-b", f"{HOST}-c"]
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdTimeout=20
ReturnToService=2
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MailProg=/bin/true
NodeName=DEFAULT CPUs=2 RealMemory=200000
NodeName={host} NodeAddr=127.0.0.1 Port={ports[1]}
NodeName={host}-b NodeAddr=127.0.0.1 Port={ports[2]}
NodeName={host}-c NodeAddr=127.0.0.1 Port={ports[3]} Weight=2
PartitionName=low Nodes={host} Default=YES PriorityTier=1
PartitionName=high Nodes={host} PriorityTier=2
PartitionName=all Nodes=ALL PriorityTier=1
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
    """Runs a command, in the tests' folder, and gives its output. Its ``daemons`` are by name."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))) or os.geteuid():
        pytest.skip("needs Slurm's daemons, munge and root")
    folder = tmp_path_factory.mktemp("slurm")
    ports = [free_port() for _ in range(4)]
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, host=HOST, ports=ports))
    (folder / "munge.key").write_bytes(os.urandom(64))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": path}
    env["GLOO_SOCKET_IFNAME"] = "lo"
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]

    def run(*command):
        done = subprocess.run(
            [*map(str, command)], env=env, cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def start(name, *command):
        with (folder / f"{name}.log").open("a") as log:
            daemons[name] = subprocess.Popen(command, env=env, stdout=log, stderr=log)

    daemons = {}
    run.daemons, run.conf = daemons, env["SLURM_CONF"]
    try:
        start("munged", *munged)
        until((folder / "munge.socket").exists, 30)
        start("slurmctld", "slurmctld", "-D")
        for node in NODES:
            start(node, "slurmd", "-D", "-N", node)
        until(lambda: run("sinfo", "-h", "-p", "all", "-o", "%t").split() == ["idle"], 60)
        write_tone_folder(folder / "train", 36, 0)
        write_tone_folder(folder / "test", 9, 1)
        yield run
        run("scancel", "--me")
    finally:
        for daemon in reversed(daemons.values()):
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


def kill_node(slurm, node):
    """Its slurmd, its tasks of this Slurm's jobs, and the slurmstepd above those."""
    marks = {f"SLURM_CONF={slurm.conf}".encode(), f"SLURMD_NODENAME={node}".encode()}
    tasks, parents = set(), set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if marks <= {*(process / "environ").read_bytes().split(b"\0")}:
                tasks.add(int(process.name))
                parents.add((process / "stat").read_text().rpartition(")")[2].split()[1])
    steps = [int(p) for p in parents if Path(f"/proc/{p}/comm").read_text() == "slurmstepd\n"]
    assert steps
    for pid in (slurm.daemons[node].pid, *steps, *tasks):
        os.kill(pid, signal.SIGKILL)
    slurm.daemons[node].wait()


def test_a_job_on_two_nodes_loses_one_is_requeued_and_gives_the_same_results(slurm, tmp_path):
    # Some wrong transcripts leave the head something to learn.
    said = write_tone_folder(tmp_path / "train", 36, 0)
    said |= {name: ["up"] * len(said[name]) for name in [*said][::5]}
    lines = (f"{name} {' '.join(words)}\n" for name, words in said.items())
    (tmp_path / "train/text").write_text("".join(lines))

    def submit(name):
        nodes = ["--partition=all", "--ntasks-per-node=1", "--cpus-per-task=1", "--gres=none"]
        settings = ["training.epochs=60", "cluster.checkpoint_seconds=0", "cluster.min_seconds=0"]
        settings += ["criterion=cml", "criterion.cml.boost=12", f"corpus.train={tmp_path}/train"]
        settings += [f"out={tmp_path / name}"]
        log = f"--output={tmp_path / name}.log"
        return slurm("sbatch", "--parsable", *nodes, log, SCRIPT, *RUN, *settings).strip()

    def finish(job):
        until(lambda: not slurm("squeue", "--noheader", "--jobs", job))
        state = slurm("scontrol", "show", "job", job)
        assert "JobState=COMPLETED" in state
        return state

    job = submit("broken")
    until(lambda: [*tmp_path.glob("broken/cache/.unfinished/*/*.checkpoint")])
    kill_node(slurm, NODES[1])
    state = finish(job)
    assert "Restarts=1" in state and f"NodeList={HOST},{NODES[2]}" in state
    finish(submit("whole"))
    text = (tmp_path / "broken.log").read_text()
    assert text.count("Running on 2 ranks") == 2 and "gmm+cml: resuming after step" in text
    runs = [tmp_path / "broken", tmp_path / "whole"]
    broken, whole = (json.loads((run / "results.json").read_text()) for run in runs)
    assert broken["systems"] == whole["systems"]
    assert len({*whole["systems"]["gmm+cml"]["loss_by_epoch"]}) > 50
    for file in ("cache/gmm-*/model.safetensors", "hyp/gmm+cml/test.txt"):
        assert len({next(run.glob(file)).read_bytes() for run in runs}) == 1


def test_a_job_array_makes_shards(slurm, tmp_path):
    """The caller holds one of the node's two CPUs, so a job that asked for both would wait."""
    code = f"""
import os, pathlib, time, torch
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.settings import ClusterSettings, JobSettings
from asrstruct.cluster.team import lead

folder = pathlib.Path({str(tmp_path)!r})
def write(number, path):
    path.write_text(os.environ.get("SLURM_ARRAY_JOB_ID", "caller"))
    while number == 1 and not (folder / "3").exists():
        time.sleep(0.1)

jobs = JobSettings("slurm", 4, 0.0, {{"timeout_min": 5, "mem_gb": 1, "cpus_per_task": 1}})
with lead(ClusterSettings(jobs=jobs), RankInfo(), torch.device("cpu"), folder / "logs") as team:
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
