import pytest
from torch import nn

from asrstruct.experiment import head_training
from asrstruct.experiment.head_training import HeadModule, HeadTraining


@pytest.mark.parametrize(
    ("rates", "chosen"),
    [([10, 9.8, 11], 0), ([10, 9, 9.5], 1), ([10, 9, 9], 2), ([0, 0], 0)],
)
def test_the_best_epoch_is_kept_if_it_gains_enough(monkeypatch, rates, chosen):
    found = iter(rates)
    monkeypatch.setattr(head_training, "dev_errors", lambda *_: {"smoothed_wer": next(found)})
    settings = HeadTraining(1, 100, 0.1, 1.0, 0.03, False, 1e-5)
    module = HeadModule(nn.Linear(1, 1), nn.ModuleDict(), None, settings, None, None)
    for _ in rates:
        module.on_train_epoch_end()
    assert module.chosen == chosen
