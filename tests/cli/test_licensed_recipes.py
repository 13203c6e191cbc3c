"""Each licensed recipe from end to end, with all its stages, on a tree of synthetic speech."""

import json

import licensed_trees as trees
import numpy as np
import pytest
from corpus_trees import make_esc10
from runs import SMALL_TDNNF, call
from toys import TONES, write_tone_folder

from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan

MIXTURES = [f"vts+infinite_{name}" for name in ("bayesian", "cml", "margin")]
SHORT_CHAINS = [
    f"mixture.{name[4:]}.{key}" for name in MIXTURES for key in ("sweeps=3", "burn_in=1", "steps=2")
]
QUICK_TDNNF = [*SMALL_TDNNF, "acoustic.tdnnf.copies.speeds=[]"]
SMALL_TRIPHONES = [
    "acoustic.triphone.model.gaussians=1",
    "acoustic.tandem.model.gaussians=1",
    "space.pruning.beam=4",
    "space.first_pass.lattice_beam=3",
    *QUICK_TDNNF,
] + [
    f"acoustic.{name}.{key}"
    for name in ("hybrid", "bottleneck")
    for key in ("width=48", "batch_frames=300")
]


def run(recipe, root, out, *overrides):
    settings = ["size=small", f"corpus.root={root}", f"out={out}", "cluster.workers=1"]
    status, table, err = call(
        "train", f"recipe={recipe}", *settings, "training.epochs=1", *overrides
    )
    assert status == 0, err
    return json.loads((out / "results.json").read_text()), table


def with_heads(models, criteria):
    return {f"{model}{head}" for model in models for head in ("", *(f"+{c}" for c in criteria))}


def test_aurora2(tmp_path):
    root = trees.make_aurora2(tmp_path / "corpus", str.upper, "multi/")
    results, table = run("aurora2", root, tmp_path / "run", *SHORT_CHAINS)
    assert {*results["systems"]} == {"gmm", *with_heads(["vts"], ["cml", "margin"]), *MIXTURES}
    sets = results["systems"]["vts"]["sets"]
    assert sets["A_subway_clean"] == {"words": 6, "sub": 0, "del": 0, "ins": 0, "wer": 0}
    assert len(sets) == 15 and results["columns"]["C"] == [f"C_subway_{n}" for n in (20, 10, 5)]
    assert "lacks 41 of the 50 sets" in table
    assert "Table 5 of the 2015 report" in table and " 7.63 |" in table


@pytest.mark.slow
def test_aurora4(tmp_path):
    root = trees.make_aurora4(tmp_path / "corpus")
    results, table = run("aurora4", root, tmp_path / "run", *SHORT_CHAINS, *SMALL_TRIPHONES)
    models = ["tandem", "tandem_mpe", "hybrid", "hybrid_mpe", "vts", "tdnnf"]
    assert {*results["systems"]} == {"triphone", *with_heads(models, ["cml", "margin"]), *MIXTURES}
    assert [*results["columns"]] == [*"ABCD"] and "lacks 10 of the 14 sets" in table
    assert "Table 4 of the 2015 report" in table and "Table 6 of the 2015 report" in table
    assert results["systems"][results["best"]]["average"] < 20
    # The vocabulary is the language model's, without the word that only training has.
    sentence = tmp_path / "zorblat.sph"
    sentence.write_bytes(
        trees.sphere(trees.say(["ZORBLAT", "YES"], 16000, np.random.default_rng(0)))
    )
    heard = call("transcribe", tmp_path / "run", sentence)[1].split()
    assert heard[-1] == "YES" and "ZORBLAT" not in heard


@pytest.mark.slow
def test_hub4(tmp_path):
    root, out = trees.make_hub4(tmp_path / "corpus"), tmp_path / "run"
    (tmp_path / "news.txt").write_text("<s> Some said no, in 1997 or so.\n")
    results, table = run(
        "hub4",
        root,
        out,
        *SMALL_TRIPHONES,
        f"corpus.text={tmp_path}/news.txt",
        *(
            f"acoustic.{name}.features.normalize=level"
            for name in ("triphone", "graphemic", "tandem", "bottleneck", "hybrid", "tdnnf")
        ),
    )
    votes = ["tandem+hybrid+cnc", "tandem_sat+hybrid+cnc", "tandem_sat+graphemic_sat+cnc"]
    others = ["triphone", "tandem", "graphemic_sat", "tandem_sat+hybrid+mbr", *votes]
    models = ["tandem_sat", "hybrid", "tdnnf"]
    assert {*results["systems"]} == {*with_heads(models, ["mbr"]), *others}
    best = results["systems"][results["best"]]
    assert best["average"] < 20 and [*best["sets"]] == ["eval96", "eval97"]
    conditions = best["sets"]["eval97"]["conditions"]
    assert [*conditions] == ["F0", "F1"] and "eval97, by condition" in table
    # Table 1 compares whole years of shows, and this run has a subset.
    assert [n for n in (1, 2, 3) if f"Table {n} of the 2015 report" in table] == [2, 3]
    assert sum(own["words"] for own in conditions.values()) == best["sets"]["eval97"]["words"]
    lines = [line.split() for line in (out / "hyp/tandem+hybrid+cnc/eval97.ctm").open()]
    assert {(*line[:2],) for line in lines} == {("h4e_97", "1")} and float(lines[-1][2]) > 7
    assert '"SOME"' in (out / "model/model.json").read_text()


@pytest.mark.slow
def test_timit_recognition_and_classification(tmp_path):
    root = trees.make_timit(tmp_path / "corpus")
    shared = [f"cache={tmp_path}/cache", "criterion=margin", *QUICK_TDNNF]
    shared += ["acoustic.hybrid.width=48", "acoustic.hybrid.batch_frames=300"]
    results, table = run("timit", root, tmp_path / "run", *shared)
    combined = {"gmm+hybrid+margin", "gmm+hybrid+tdnnf+margin"}
    assert {*results["systems"]} == with_heads(["gmm", "hybrid", "tdnnf"], ["margin"]) | combined
    sets = results["systems"]["gmm+margin"]["sets"]
    assert (sets["core"]["words"], sets["full"]["words"]) == (5 * 13, 15 * 13)
    assert (
        results["systems"]["gmm"]["average"]
        == results["systems"]["gmm"]["sets"]["core"]["wer"]
        < 20
    )
    assert "Phone error rates" in table
    assert {*(tmp_path / "run/ref/core.txt").read_text().split()} >= {"sil", "ih", "aa", "er"}

    results, table = run("timit", root, tmp_path / "classes", *shared, "space=segments")
    core = results["systems"]["gmm+margin"]["sets"]["core"]
    assert (core["words"], core["del"], core["ins"]) == (65, 0, 0) and core["wer"] < 20
    slower = results["systems"]["tdnnf+margin"]["sets"]["core"]
    assert (slower["words"], slower["del"], slower["ins"]) == (65, 0, 0)
    assert "Classification error rates" in table


@pytest.mark.parametrize("recipe", ["aurora2", "aurora4", "hub4", "timit"])
def test_both_sizes_have_the_same_stages(recipe):
    paper, small = (
        Plan.read(compose_config([f"recipe={recipe}", *size])) for size in ([], ["size=small"])
    )
    assert [*paper.acoustic] == [*small.acoustic] and paper.acoustic != small.acoustic


@pytest.mark.parametrize(
    ("overrides", "combinations"),
    [
        ("recipe=an4", ["gmm+hybrid", "gmm+hybrid+sat", "gmm+hybrid+sat+tdnnf"]),
        ("recipe=an4 acoustic=gmm", []),
        ("recipe=an4 space=dense", ["gmm+hybrid", "gmm+hybrid+sat"]),
        ("recipe=timit space=dense", ["gmm+hybrid"]),
    ],
)
def test_tdnnf_takes_no_combination_away(overrides, combinations):
    plan = Plan.read(compose_config(overrides.split()))
    assert ["+".join(names) for names in plan.combinations] == combinations


def test_a_recipe_of_one_size_says_so():
    assert "size=small is for the recipes aurora2, " in call("train", "size=small")[2]


@pytest.mark.slow
def test_noisy_librispeech_prints_table_4_and_shows_its_experts_by_condition(tmp_path):
    for seed, (name, count) in enumerate({"train": 32, "dev": 3, "test": 1}.items()):
        write_tone_folder(tmp_path / "corpus" / name, count, seed)
    make_esc10(tmp_path / "corpus/esc10")
    entries = (f"{word} t{first} t{second}\n" for word, (first, second) in TONES.items())
    (tmp_path / "corpus/lexicon.txt").write_text("".join(entries))
    quick = [key for key in SMALL_TRIPHONES if "tdnnf" not in key]
    quick += [f"mixture.infinite_cml.{k}" for k in ("sweeps=3", "significance=1", "scales=[1]")]
    results, table = run("noisy_librispeech", tmp_path / "corpus", tmp_path / "run", *quick)
    models = ["tandem", "tandem_mpe", "hybrid", "hybrid_mpe"]
    mixture = results["systems"].pop("hybrid_mpe+infinite_cml")
    assert {*results["systems"]} == with_heads(models, ["cml", "margin"])
    assert [*results["columns"]] == [*"ABCD"] and "large-margin" in table
    assert any("other microphone, clean" in taken for taken in mixture["experts_by"]["condition"])
    assert "By condition" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
