"""Tables over seeds and settings, in each format, and beside the 2015 report's."""

import csv
import re
import shutil
import subprocess

import pytest
from manual import ROOT
from run_folders import write_folder, wrong
from runs import call

from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import as_yaml, compose_config
from asrstruct.report import ResultsTable
from asrstruct.report.run import _settings
from asrstruct.report.tables.published import published
from asrstruct.report.tables.setting_columns import setting_columns

AWKWARD = r"""[a]_b & 5% #1 $x^2$ {c} ~\d <e>|"f" `g` --h *i* é"""


def make(folder, errors, seed=0, config="", head="gmm+cml", **details):
    systems = {"gmm": {"test": wrong(40, 100)}, head: {"test": wrong(errors, 100)}}
    config = f"seed: {seed}\nout: {folder}\n{config}"
    return write_folder(folder, {"test": ["a"] * 100}, systems, config=config, **details)


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sweep(tmp_path):
    for l2, counts in {2: (19, 20, 21), 10: (37, 38, 39)}.items():
        for seed, errors in enumerate(counts):
            config = f"training: {{l2: {l2}}}\ncluster: {{workers: {seed}}}\n"
            make(tmp_path / f"sweep/seed={seed},training.l2={l2}", errors, seed, config)
    (tmp_path / "sweep/cache").mkdir()
    (tmp_path / "sweep/multirun.yaml").touch()
    return tmp_path / "sweep"


def test_seeds_share_a_row_and_settings_become_columns(sweep):
    rows = ResultsTable(sweep).rows
    keys = "training.l2", "system", "seeds", "average", "average_sd", "gain", "difference"
    assert [[row[key] for key in keys] for row in rows] == [
        ["2", "gmm", 3, 40, 0, None, None],
        ["2", "gmm+cml", 3, 20, 1, 50, None],
        ["10", "gmm", 3, 40, 0, None, 0],
        ["10", "gmm+cml", 3, 38, 1, 5, 18],
    ]
    assert [row["gain_significant"] for row in rows] == [None, True, None, False]
    assert [row["difference_significant"] for row in rows] == [None, None, False, True]
    first, second = str(ResultsTable(sweep)).splitlines()[:2]
    assert first.startswith("training.l2=2: gmm+cml") and first.endswith("is significant.")
    assert second.endswith("Its gain over gmm is within the noise.")
    assert [*rows[0]][:2] == ["training.l2", "system"]
    assert ResultsTable(sorted(sweep.iterdir(), reverse=True)).rows == rows


@pytest.mark.parametrize(
    ("ending", "parts"),
    [
        ("tex", [r"\toprule", r"20.00 $\pm$ 1.00 & gmm & 50.0$^\dagger$", r"+18.00$^\ddagger$"]),
        ("md", ["| 20.00 ± 1.00 |", "50.0†", "+18.00‡", "-: |"]),
        ("CSV", ['"training.l2","system","seeds"', '"10","gmm+cml",3,8.0,0.0,38.0,1.0']),
        ("html", ["<td>20.00 ± 1.00</td>", "50.0†", "+18.00‡", "within the noise.</strong>"]),
    ],
)
def test_the_ending_chooses_the_format(sweep, tmp_path, ending, parts):
    path, own = tmp_path / f"t.{ending}", tmp_path / f"python.{ending}"
    for _ in range(2):
        status, printed, _ = call("report", sweep, "-o", path)
        assert (status, printed) == (0, f"{ResultsTable(sweep)}\n")
    text = path.read_text("utf-8")
    assert [part for part in parts if part not in text] == []
    ResultsTable(str(sweep)).write(own)
    assert own.read_text("utf-8") == text


def test_other_endings_and_other_peoples_files_are_refused(sweep, tmp_path):
    for name in ("t.pdf", "t", "t.tex.bak"):
        status, printed, err = call("report", sweep, "-o", tmp_path / name)
        assert (status, printed) == (1, "") and ".tex (LaTeX), .csv" in err
        assert not (tmp_path / name).exists()
    for name in ("paper.tex", "README.md", "data.csv"):
        (tmp_path / name).write_text("system,mine\n")
        with pytest.raises(InputError, match="left alone"):
            ResultsTable(sweep).write(tmp_path / name)
        assert (tmp_path / name).read_text() == "system,mine\n"
    with pytest.raises(InputError, match="given twice"):
        ResultsTable([sweep, sweep / "../sweep/seed=0,training.l2=2"])
    with pytest.raises(InputError, match="no run folder"):
        ResultsTable([])


def test_no_seed_counts_twice_and_other_test_data_is_not_averaged(tmp_path):
    runs = [make(tmp_path / f"{age}/{n}", 20, n) for age in ("old", "new") for n in (1, 2)]
    rows = ResultsTable(runs).rows
    assert [(row["run"], row["seeds"]) for row in rows[::2]] == [
        (str(tmp_path / age), 2) for age in ("old", "new")
    ]
    systems = {"gmm": {"test": ["c"] * 100}, "gmm+cml": {"test": ["b"] * 100}}
    other = write_folder(tmp_path / "other", {"test": ["b"] * 100}, systems, config="seed: 3\n")
    table = ResultsTable([*runs[:2], other])
    assert [(row["seeds"], row["difference"]) for row in table.rows[1::2]] == [(2, None), (1, None)]
    assert "No difference is given" in str(table)


def test_chosen_systems_of_other_names_are_compared(tmp_path):
    runs = [make(tmp_path / c, n, head=f"gmm+{c}") for c, n in (("cml", 30), ("mbr", 10))]
    assert "-20.00‡ (from gmm+cml)" in str(ResultsTable(runs))


def test_a_head_that_kept_its_start_has_no_gain(tmp_path):
    runs = [make(tmp_path / str(seed), 40, seed, epoch=0) for seed in range(2)]
    table = ResultsTable(runs)
    assert "| not kept |" in str(table) and table.rows[1]["gain"] is None
    table = ResultsTable([*runs, make(tmp_path / "2", 10, 2, epoch=3)])
    assert "25.0 (kept in 1)" in str(table) and table.rows[1]["kept"] == 1


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["training.l2=1", "training.l2=3"], {"training.l2": ["1", "3"]}),
        (["criterion=cml", "criterion=margin"], {"criterion": ["cml", "margin"]}),
        (
            ["scorespace=[bias]", "scorespace=[bias,duration]"],
            {"scorespace.duration": ["no", "yes"]},
        ),
        (
            ["head=log_linear", "head=kernel", "head=kernel head.budget=8"],
            {"head": ["LogLinear", "Kernel", "Kernel"], "head.budget": ["", "64", "8"]},
        ),
        (["mixture=[]", "mixture=finite"], {"mixture": ["none", "finite"]}),
        (["recipe=an4", "recipe=timit"], {"recipe": ["an4", "timit"]}),
    ],
)
def test_a_swept_group_takes_one_column(tmp_path, overrides, expected):
    def settings(words):
        (tmp_path / "config.yaml").write_text(as_yaml(compose_config(words.split())))
        return _settings(tmp_path / "config.yaml")

    assert setting_columns([*map(settings, overrides)]) == expected


@pytest.fixture
def named(tmp_path):
    names = [AWKWARD, "=1+1", "@SUM(A1)", "-2+3", "-1.5", "two\nlines"]
    configs = (as_yaml({"name": name}) for name in names)
    runs = [make(tmp_path / str(n), 20, 0, c, head="+my_head") for n, c in enumerate(configs)]
    return ResultsTable(runs)


def test_names_stay_text_in_a_spreadsheet_and_in_markdown(named, tmp_path):
    named.write(tmp_path / "t.csv")
    rows = read_csv(tmp_path / "t.csv")[1::2]
    expected = [AWKWARD, "'=1+1", "'@SUM(A1)", "'-2+3", "-1.5", r"two\nlines"]
    assert [row["name"] for row in rows] == expected and rows[0]["system"] == "'+my_head"
    named.write(tmp_path / "t.md")
    lines = [x for x in (tmp_path / "t.md").read_text("utf-8").splitlines() if x.startswith("|")]
    cells = [re.findall(r"((?:\\.|[^|\\])+)\|", line) for line in lines]
    assert len(lines) == 14 and len({*map(len, cells)}) == 1
    assert re.sub(r"\\(.)", r"\1", cells[2][0]).strip() == AWKWARD and "\\<e\\>" in cells[2][0]


def test_names_stay_text_in_latex(named, tmp_path):
    named.write(tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text("utf-8")
    assert r"{[}a{]}\_b \& 5\% \#1 \$x\textasciicircum{}2\$ \{c\} " in text and "-{}-h" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs")
def test_latex_accepts_the_tables(named, tmp_path):
    named.write(tmp_path / "names.tex")
    ResultsTable(licensed(tmp_path, "aurora2", "ABC", ["vts"])).write(tmp_path / "aurora.tex")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + r"\input{names}\input{aurora}\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


def licensed(tmp_path, recipe, sets, systems, *overrides):
    config = as_yaml(compose_config([f"recipe={recipe}", *overrides]))
    found = {s: dict.fromkeys(sets, wrong(3 - n, 10)) for n, s in enumerate(systems)}
    return write_folder(tmp_path / recipe, dict.fromkeys(sets, ["a"] * 10), found, config=config)


def test_the_reports_figures_stand_beside_ours(tmp_path):
    folder = licensed(tmp_path, "aurora4", "ABCD", ["hybrid", "hybrid+cml"], "name=mine")
    printed = " ".join(call("report", folder)[1].split())
    assert f"| hybrid+cml | {'20.00 | ' * 5}4.02 | 8.16 | 7.94 | 18.64 | 12.34 |" in printed
    assert f"| tandem | {'- | ' * 5}6.78 |" in printed
    assert "Table 4 of the 2015 report" in printed and "Table 6" not in printed
    assert "<td>18.64</td>" in (folder / "report.html").read_text("utf-8")
    assert "2015" not in call("report", licensed(tmp_path, "an4", ["test"], ["hybrid"]))[1]


def test_a_row_of_the_report_for_other_training_data_stays_empty(tmp_path):
    folder = licensed(tmp_path, "hub4", ["eval97"], ["tandem_sat"], "corpus.years=[1996]")
    printed = " ".join(str(ResultsTable(folder)).split())
    assert "| 74 | tandem_sat | 30.00 | 13.4 |" in printed
    assert "| 144 | tandem_sat | - | 12.1 |" in printed and "test sets are not ours" in printed


@pytest.mark.parametrize(("recipe", "tables"), [("aurora2", "5"), ("aurora4", "46")])
def test_the_recipes_pages_quote_the_same_figures(recipe, tables):
    page = (ROOT / f"recipes/{recipe}/README.md").read_text("utf-8")
    rows = [row for number in tables for row in published()["tables"][number]["rows"]]
    lines = [f"| `{row['system']}` | {' | '.join(row['rates'])} |" for row in rows]
    assert rows and [line for line in lines if line not in page] == []
