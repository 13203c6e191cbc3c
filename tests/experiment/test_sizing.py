"""What ``custom`` picks, and how it gives way to the command line. Nothing is trained."""

from dataclasses import replace

import pytest

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.feature_files import on_feature_files
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.sized_config import fitted, starting_config
from asrstruct.experiment.config.sizing import LIBRISPEECH, Task, settings_for
from asrstruct.experiment.plan import Plan


def config_for(task, *overrides):
    return fitted(task, ["recipe=custom", *overrides])[0]


def options(config, group):
    return [name for name, section in config[group].items() if "_target_" in section]


@pytest.mark.parametrize("task", [Task(0.01, 10), Task(0.7, 99), Task(0.99, 1000)])
def test_a_small_task_keeps_the_defaults(task):
    assert settings_for(task) == {}


def test_the_librispeech_subset_gets_that_recipe():
    config, picked = fitted(Task(5.31, 18_000), ["recipe=custom"])
    recipe = compose_config(["recipe=librispeech"])
    assert {key for key in config if config[key] != recipe.get(key)} == {
        *("name", "out", "corpus", "auto_size")
    }
    assert [*config["acoustic"]] == [*recipe["acoustic"]]
    # The printed overrides stand by themselves, and passing them changes nothing.
    assert compose_config(["recipe=custom", *picked]) == config == config_for(LIBRISPEECH, *picked)


def test_sizes_grow_with_the_hours_and_epochs_shrink():
    configs = [config_for(Task(hours, 20_000)) for hours in (0.6, 5.3, 960)]
    stages = [config["acoustic"] for config in configs]
    for name, key in [("lda", "tied_states"), ("tdnnf", "width"), ("tdnnf", "tied_phones")]:
        assert stages[0][name][key] < stages[1][name][key] < stages[2][name][key]
    assert (
        stages[0]["tdnnf"]["epochs"] > stages[1]["tdnnf"]["epochs"] > stages[2]["tdnnf"]["epochs"]
    )
    assert [config["grammar"]["first_pass_order"] for config in configs] == [None, None, 2]


def test_minutes_of_speech_get_no_network_and_heads_on_sat():
    plan = Plan.read(config_for(Task(0.1, 20_000)))
    assert [*plan.acoustic] == ["triphone", "lda", "sat"] and plan.heads_on("sat")
    assert plan.first_pass is not None


def test_hours_of_a_small_vocabulary_get_wider_beams():
    assert settings_for(Task(5.3, 11))["space.first_pass.beam"] == 16


def test_feature_files_get_nothing_that_needs_audio():
    plan = Plan.read(config_for(replace(LIBRISPEECH, has_audio=False)))
    assert "tdnnf" in on_feature_files(plan.acoustic, ParameterKind("MFCC_0", 13, 100_000))


def test_the_neural_lm_is_left_out_if_it_has_little_text_to_learn_from():
    assert "neural_lm" in settings_for(LIBRISPEECH)["scorespace"]
    assert settings_for(replace(LIBRISPEECH, has_text=False))["scorespace"] == [
        "likelihood",
        "bias",
    ]


@pytest.mark.parametrize("hours", [0.1, 0.7])
def test_without_a_lexicon_the_head_judges_spellings_in_lattices_as_they_were_drawn(hours):
    task = Task(hours, 2500, has_text=False, has_lexicon=False)
    plan = Plan.read(config_for(task))
    assert "spelling" in plan.scorespace and not plan.first_pass.add_references
    for own in ("criterion=margin", "criterion.cml.boost=1", "acoustic=gmm"):
        assert Plan.read(config_for(task, own)).first_pass.add_references


def test_the_users_values_win():
    own = ["acoustic.tdnnf.width=64", "acoustic.lda={tied_states:9}", "space.first_pass.beam=9"]
    config = config_for(Task(100, 20_000), *own, "criterion=margin", "grammar.kind=loop")
    assert config["acoustic"]["tdnnf"]["width"] == 64 and config["grammar"]["kind"] == "loop"
    assert config["acoustic"]["lda"]["tied_states"] == config["space"]["first_pass"]["beam"] == 9
    assert config["acoustic"]["lda"]["alignments"] == "triphone"
    assert options(config, "criterion") == ["margin"]


@pytest.mark.parametrize(
    "own",
    [
        "acoustic=gmm",
        "acoustic.hybrid.width=32",
        "acoustic.gmm.model={gaussians:2}",
        "votes=[[gmm,hybrid]]",
        "mixture=infinite_margin",
    ],
)
def test_the_users_models_get_only_the_search(own):
    config, plain = config_for(LIBRISPEECH, own), compose_config(["recipe=custom", own])
    assert {key for key in config if config[key] != plain[key]} == {"space", "grammar"}
    assert Plan.read(config).first_pass is not None


@pytest.mark.parametrize(
    "own",
    ["space=pruned", "grammar.max_words=5000", "space.pruning=null", "acoustic=pretrained"],
)
def test_the_users_space_gets_nothing(own):
    assert fitted(LIBRISPEECH, ["recipe=custom", own])[1] == []


def test_a_key_of_a_default_criterion_keeps_those():
    config = config_for(LIBRISPEECH, "criterion.cml.boost=1")
    assert config["criterion"]["cml"]["boost"] == 1 and "tdnnf" in options(config, "acoustic")


def test_keys_of_picked_models_wait_for_the_corpus():
    own = ["recipe=custom", "acoustic.tdnnf.epochs=3"]
    assert starting_config(own)["acoustic"]["tdnnf"]["epochs"] == 3
    with pytest.raises(InputError, match="acoustic=tdnnf is not chosen"):
        fitted(Task(0.5, 10), own)
    with pytest.raises(InputError, match="acoustic=tdnnf is not chosen"):
        starting_config([*own, "auto_size=false"])
    with pytest.raises(InputError, match=r"did you mean acoustic\.tdnnf\.epochs"):
        starting_config(["recipe=custom", "acoustic.tdnnf.epoch=3"])


def test_the_vocabulary_counts_words_in_any_case_once():
    train = [Utterance("a", None, ("One", "one", "two"), "s", "s")]
    corpus = Corpus(train, [], {}, {}, {}, 16000, train_hours=2.0)
    assert Task.of(corpus) == Task(2.0, 2, has_text=False, has_lexicon=False)
