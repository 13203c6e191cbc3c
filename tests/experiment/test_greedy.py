from types import SimpleNamespace

import pytest

from asrstruct.experiment.run.sources.greedy import GreedySource
from asrstruct.experiment.systems.greedy import best_system


def system(name, wer, merit):
    models = SimpleNamespace(source=GreedySource(["a"]) if name == "greedy" else None)
    return SimpleNamespace(name=name, models=models, details={"dev": {"wer": wer}}, merit=merit)


@pytest.mark.parametrize(("wer", "best"), [(4, "greedy"), (5, "rough"), (6, "smooth")])
def test_the_chosen_system_has_no_more_development_errors_than_greedy_output(wer, best):
    systems = [system("greedy", wer, wer), system("rough", 5, 7), system("smooth", 6, 6)]
    assert best_system(systems).name == best
    assert best_system(systems[1:]).name == "smooth"
