import pytest
from corpus_trees import speechocean

from asrstruct.corpora import accented
from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan


@pytest.mark.parametrize("root", [".", "speechocean762"])
def test_the_published_tree_is_read_with_whole_speakers_held_out(tmp_path, root):
    speechocean(tmp_path / "speechocean762")
    corpus = accented.prepare(tmp_path, root=tmp_path / root)
    trained, held = ({u.speaker for u in part} for part in (corpus.train, corpus.dev))
    assert held and not trained & held and len(trained | held) == 4
    first = corpus.test["test"][0]
    assert (first.id, first.speaker, first.words) == ("000030011", "0003", ("IT'S", "A", "TONE"))
    assert [(len(part.found), part.utterances) for part in corpus.expected] == [
        (8, 2500),
        (4, 2500),
    ]


def test_the_recipe_adapts_a_pretrained_model_on_folders_that_are_named(tmp_path):
    root = speechocean(tmp_path / "tree")
    (tmp_path / "lexicon").write_text("42 f o r t y t w o\n")
    keys = [f"corpus.{name}={root}/{name}" for name in ("train", "test")]
    plan = Plan.read(
        compose_config(["recipe=accented", *keys, f"corpus.lexicon={tmp_path}/lexicon"])
    )
    assert [*plan.acoustic] == ["pretrained"] and plan.first_pass is not None
    assert len(plan.corpus(tmp_path).test["test"]) == 4


def test_a_wrong_root_is_refused(tmp_path):
    with pytest.raises(InputError, match="unpacked speechocean762"):
        accented.prepare(tmp_path, root=tmp_path)
    with pytest.raises(InputError, match="pass one"):
        accented.prepare(tmp_path, root=tmp_path, train=tmp_path)
