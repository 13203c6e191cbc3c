"""What a stage gives Lightning's loggers and callbacks."""

import csv
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.team import current_team
from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan
from asrstruct.training.gradient_descent import Descent
from asrstruct.training.logs import logging_to

LOGGER, CALLBACK = "+logging.loggers.mine.", "+logging.callbacks.mine."


class Toy(Descent):
    def __init__(self, fail_at=None):
        super().__init__(2, 5, 0)
        self.weight, self._fail_at = torch.nn.Parameter(torch.ones(3)), fail_at

    def loss(self, epoch, batch, rank_info):
        if self.done == self._fail_at:
            raise OSError
        return (self.weight - torch.rand(3)).square().sum(), {}

    def optimizer(self):
        return torch.optim.Adam(self.parameters(), 0.1)

    def epoch_metrics(self, epoch):
        return super().epoch_metrics(epoch) | {"dev_wer": 9.0 - epoch}


class Memory(Logger):
    name = version = None

    def __init__(self, name: str, tag: int = 0, **further):
        self.settings, self.rows = (name, tag, further), []

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.rows.append(metrics | {"step": step})


class Watcher(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("norm", module.weight.norm())
        module.seen = {name: float(value) for name, value in trainer.callback_metrics.items()}
        trainer.should_stop = True


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setitem(sys.modules, "watching", sys.modules[__name__])


def trained(folder, *overrides, fail_at=None):
    settings = Plan.read(compose_config(["logging.every_steps=3", *overrides])).logging
    with logging_to(folder / "logs", settings):
        (toy := Toy(fail_at)).run("toy, fold 1/2", torch.device("cpu"), folder / "checkpoint")
    return toy


def column(folder, name, version=0):
    with (folder / f"logs/toy-fold-1-2/version_{version}/metrics.csv").open() as file:
        return {int(row["step"]): float(row[name]) for row in csv.DictReader(file) if row[name]}


def test_rows_come_at_intervals_and_at_the_ends_of_epochs(tmp_path):
    toy = trained(tmp_path)
    assert [*column(tmp_path, "loss")] == [3, 5, 6, 9, 10]
    rates = {step: 0.1 * (1 - (step - 1) / 10) for step in (3, 5, 6, 9, 10)}
    assert column(tmp_path, "learning_rate") == pytest.approx(rates)
    assert column(tmp_path, "epoch") == {0: 0, 3: 1, 5: 1, 6: 2, 9: 2, 10: 2}
    assert column(tmp_path, "dev_wer") == {0: 9, 5: 8, 10: 7}
    assert [*column(tmp_path, "epoch_loss").values()] == [total["loss"] for total in toy.totals]


def test_configured_loggers_and_callbacks_watch_and_change_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (plain := Toy()).run("toy", torch.device("cpu"), None)
    assert not [*tmp_path.iterdir()]
    toy = trained(
        tmp_path,
        *(f"{LOGGER}{setting}" for setting in ("_target_=watching.Memory", "tag=4", "colour=red")),
        f"{CALLBACK}_target_=watching.Watcher",
        "+logging.callbacks.rates._target_=lightning.pytorch.callbacks.LearningRateMonitor",
        "+logging.callbacks.bar._target_=lightning.pytorch.callbacks.TQDMProgressBar",
        "logging.loggers.csv=null",
    )
    (logger,) = toy.loggers
    assert logger.settings == ("toy-fold-1-2", 4, {"colour": "red"})
    for name in ("loss", "norm", "lr-Adam"):
        assert [row["step"] for row in logger.rows if name in row] == [3, 5, 6, 9, 10]
    assert toy.seen["dev_wer"] == 7 and toy.seen["learning_rate"] == pytest.approx(0.01)
    assert torch.equal(toy.weight, plain.weight) and not (tmp_path / "logs").exists()


def test_a_resumed_stage_keeps_its_rows_and_goes_on_counting(tmp_path, monkeypatch):
    monkeypatch.setattr(current_team(), "settings", ClusterSettings(checkpoint_seconds=0))
    trained(whole := tmp_path / "whole")
    with pytest.raises(OSError):
        trained(tmp_path, fail_at=7)
    trained(tmp_path)
    assert [*column(tmp_path, "loss", 1)] == [9, 10]
    for name in ("loss", "learning_rate", "dev_wer"):
        assert column(tmp_path, name) | column(tmp_path, name, 1) == column(whole, name)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("logging.every_steps=0", "logging.every_steps"),
        ("+logging.often=1", "logging.often: there is no such setting"),
        ("+logging.loggers.mine=3", "logging.loggers.mine must be a section"),
        (f"{LOGGER}_target_=no.Such", "logging.loggers.mine._target_: cannot import"),
        (f"{LOGGER}_target_=watching.Watcher", "logging.loggers.mine: .* a Lightning logger"),
        ("+logging.loggers.csv.prefx=a", "logging.loggers.csv.prefx: there is no such setting"),
        ("+logging.loggers.csv.flush_logs_every_n_steps=0", "logging.loggers.csv: "),
        (f"{CALLBACK}_target_=watching.Toy", "logging.callbacks.mine: .* a Lightning callback"),
        (f"{CALLBACK}_target_=lightning.pytorch.callbacks.Timer", "callbacks.mine: .* only watch"),
    ],
)
def test_bad_settings_are_refused_by_their_keys(tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        trained(tmp_path, override)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("name", "module", "flags"),
    [
        ("TensorBoard", "fabric.loggers.tensorboard", ["_TENSORBOARD", "_TENSORBOARDX"]),
        ("Wandb", "pytorch.loggers.wandb", ["_WANDB"]),
    ],
)
def test_a_logger_without_its_package_is_refused(tmp_path, monkeypatch, name, module, flags):
    for flag in flags:
        monkeypatch.setattr(f"lightning.{module}.{flag}_AVAILABLE", False)
    with pytest.raises(InputError, match=r"logging\.loggers\.mine: "):
        trained(tmp_path, f"{LOGGER}_target_=lightning.pytorch.loggers.{name}Logger")
