import pytest

from asrstruct.data.splits import choose_by_count, choose_by_share


def test_choice_depends_on_the_seed_and_not_on_the_order():
    names = [f"s{n}" for n in range(30)]
    assert choose_by_count(names, 5, 0) == choose_by_count(names[::-1] * 2, 5, 0)
    assert choose_by_count(names, 5, 0) != choose_by_count(names, 5, 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_share_is_of_size_and_passes_over_a_dominant_name(seed):
    sizes = {"talkative": 60.0} | {f"s{n}": 2.0 for n in range(20)}
    assert sum(sizes[name] for name in choose_by_share(sizes, 0.16, seed)) == 16


def test_something_is_chosen_and_enough_is_left():
    sizes = {"a": 3.0, "b": 1.0, "c": 2.0}
    assert choose_by_share(sizes, 0.001, 0) == {"b"}
    assert len(choose_by_share(sizes, 0.99, 0, keep=2)) == 1
