import pytest
import torch
from enumeration import random_space

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.errors import InputError


def test_an_outlying_loss_grows_only_logarithmically():
    space = random_space(0)
    plain, damped = Margin(30.0)(space), Margin(30.0, outlier_loss=2.0)(space)
    assert plain.max() > 20
    torch.testing.assert_close(damped, 2 * (1 + plain / 2).log())


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        (Cml, "reference", "mean"),
        (Mbr, "temperature", 0),
        (Margin, "outlier_loss", -1),
        (Mbr, "cost", "exact"),
        (Mbr, "marking_budget", 0),
    ],
)
def test_impossible_settings_are_refused(kind, key, value):
    with pytest.raises(InputError, match=key):
        kind(**{key: value})
