import pytest

from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan


def order(**alignments):
    config = compose_config([])
    hybrid = config["acoustic"].pop("hybrid")
    config["acoustic"] |= {name: hybrid | {"alignments": own} for name, own in alignments.items()}
    return list(Plan.read(config).acoustic)


def test_a_stage_comes_after_the_one_that_it_starts_from():
    assert order(a="c", b="gmm", c="gmm") == ["gmm", "c", "a", "b"]


@pytest.mark.parametrize(
    ("alignments", "cause"),
    [
        ({"a": "b"}, "acoustic.a.alignments: b is not in this run: gmm, a"),
        ({"a": "a"}, "a needs a"),
        ({"a": "b", "b": "a"}, "a needs b needs a"),
    ],
)
def test_a_start_that_cannot_be_trained_first_is_refused(alignments, cause):
    with pytest.raises(InputError, match=cause):
        order(**alignments)
