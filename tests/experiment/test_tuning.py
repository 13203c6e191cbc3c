import pytest

from asrstruct.experiment.run.tuning import confirmed
from asrstruct.search.settings import DecisionRule

START, FAR = DecisionRule(0.2, 1.0, 0.0), DecisionRule(0.2, 4.0, 8.0)


@pytest.mark.parametrize(
    ("errors", "promised", "chosen"),
    [
        ({8: 950}, 900, (4.0, 8.0)),
        ({8: 25}, 10, (4.0, 8.0)),
        ({8: 1200, 4: 1000, 2: 900, 1: 910}, 900, (2**0.5, 2.0)),
        ({8: 1200, 4: 1100, 2: 1000, 1: 990, 0: 980}, 900, (1.0, 0.0)),
        ({8: 1000, 4: 1001}, 900, (4.0, 8.0)),
    ],
)
def test_a_rule_that_ruins_the_search_goes_back_while_that_helps(errors, promised, chosen):
    """``errors`` has those of each search that may be made, by its penalty."""
    rule = confirmed(START, FAR, promised, lambda rule: errors.pop(rule.penalty))
    assert (rule.lm_weight, rule.penalty) == pytest.approx(chosen) and not errors
