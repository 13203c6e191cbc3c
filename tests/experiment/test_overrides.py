"""Options in place of a recipe's own, and settings that have no effect."""

from dataclasses import replace

import pytest

from asrstruct.cli.main import parse
from asrstruct.cli.unused_flags import unused_flags
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.unused_keys import warn_of_unused, warn_of_unused_in_adaptation
from asrstruct.experiment.plan import Plan

CORPUS = Corpus([], [], {}, {}, {}, 8000)


@pytest.mark.parametrize(
    ("overrides", "trained", "tested"),
    [
        ("recipe=aurora4 acoustic=gmm", "gmm", "gmm"),
        ("recipe=hub4 acoustic=graphemic", "graphemic", "graphemic"),
        ("recipe=aurora4 acoustic=vts", "clean_triphone vts", "vts"),
        ("recipe=librispeech acoustic=tdnnf", "triphone lda sat tdnnf", "tdnnf"),
        ("recipe=librispeech acoustic=[gmm,triphone,lda]", "triphone lda", "lda"),
        ("recipe=an4_phones acoustic=hybrid space=dense", "gmm hybrid", "gmm hybrid"),
    ],
)
def test_a_recipe_takes_other_models(overrides, trained, tested):
    stages = Plan.read(compose_config(overrides.split())).acoustic
    assert [*stages] == trained.split()
    assert [name for name, stage in stages.items() if stage.tested] == tested.split()


@pytest.mark.parametrize(
    ("overrides", "advice"),
    [
        ("recipe=an4_phones acoustic=gmm", r"system.keshet.models=\[gmm\] or system=\[\]"),
        ("acoustic=gmm acoustic.gmm.tested=false", "set acoustic.gmm.tested=true"),
        ("acoustic=sat acoustic.sat.start=lda", "lda is not in this run.*add it to acoustic"),
    ],
)
def test_or_says_what_else_to_change(overrides, advice):
    with pytest.raises(InputError, match=advice):
        Plan.read(compose_config(overrides.split()))


def unused(caplog):
    return {record.getMessage().split()[1] for record in caplog.records}


@pytest.mark.parametrize(
    ("used", "idle"),
    [
        (
            "trainer=lbfgs head=kernel training.l2=2 acoustic.hybrid.dilation=2 cross_fit=false "
            "+size_=8 acoustic.hybrid.width=${size_} criterion.cml.boost=1 seed=1",
            "training.learning_rate=1 head.degree=3 grammar.order=2 acoustic.hybrid.context=2 "
            "+epochs=3 acoustic.gmm.folds=2 acoustic.hybrid.copies.snrs=[1,2] +space.beam=3 "
            "criterion.cml.marking_budget=9 cross_validation.folds=2 +mixture.finite.experts=2",
        ),
        (
            "recipe=an4 acoustic=gmm criterion=[] grammar.order=2 space.first_pass.beam=9 "
            "grammar.new_word_cost=1",
            "acoustic.hybrid.features.normalize=mean training.epochs=2 seed=1 scorespace=bias "
            "long_recordings.max_seconds=9",
        ),
        (
            "mixture=finite long_recordings.model=runs/old long_recordings.max_seconds=9",
            "mixture.finite.significance=0.5 long_recordings.flat_start_hours=2",
        ),
    ],
)
def test_each_key_without_effect_is_named(caplog, used, idle):
    config = compose_config(overrides := [*used.split(), *idle.split()])
    warn_of_unused(overrides, config, Plan.read(config), CORPUS)
    assert unused(caplog) == {one.lstrip("+").partition("=")[0] for one in idle.split()}


def test_a_lexicon_closes_the_vocabulary_of_a_gmm(caplog):
    config = compose_config(overrides := ["recipe=an4", "acoustic=gmm", "grammar.new_word_cost=1"])
    warn_of_unused(overrides, config, Plan.read(config), replace(CORPUS, lexicon=object()))
    assert unused(caplog) == {"grammar.new_word_cost"}


def test_options_of_which_nothing_is_trained_are_named(caplog):
    overrides = ["recipe=noisy_an4", "acoustic=[gmm,triphone]", "criterion=cml", "mixture=finite"]
    config = compose_config(overrides := [*overrides, "votes=[[gmm,triphone]]", "grammar.order=2"])
    warn_of_unused(overrides, config, Plan.read(config), replace(CORPUS, lm=object()))
    assert unused(caplog) == {"acoustic=gmm", "mixture=finite", "[gmm,triphone]", "grammar.order"}


def test_adapt_names_the_keys_that_it_does_not_read(caplog):
    overrides = ["head=kernel", "criterion.mbr.boost=2", "criterion.cml.boost=2", "training.l2=2"]
    config = compose_config(overrides)
    config["criterion"] = {"cml": config["criterion"]["cml"]}
    warn_of_unused_in_adaptation(overrides, config, has_head=True)
    assert unused(caplog) == {"head", "criterion.mbr.boost"}


@pytest.mark.parametrize(
    ("command", "idle"),
    [
        ("score a b --top 3 --keep-hyphens --resample speakers", "--keep-hyphens --top --resample"),
        ("score a b --top 3 --confusions --resample speakers --interval", ""),
        ("score a b --by-speaker --utt2spk c --speaker-field 2", "--speaker-field"),
        ("train hydra/launcher=basic hydra.searchpath=[]", "hydra/launcher"),
        ("train -m hydra/launcher=basic seed=1,2", ""),
        ("transcribe m a --lattices a.slf --words w --frame-shift 1", "--words --frame-shift"),
        ("transcribe m a --lattices a.slf --lattices a.txt --words w", ""),
        ("mark-errors a.slf --text a -o b --words w", "--words"),
    ],
)
def test_each_flag_without_effect_is_named(tmp_path, monkeypatch, command, idle):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.slf").write_text("VERSION=1.0\n")
    (tmp_path / "a.txt").write_text("a\n0 1 1 0,0,1\n1\n")
    assert [text.split()[0] for text in unused_flags(parse(command.split()))] == idle.split()
