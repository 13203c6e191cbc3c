import json
import shutil
from pathlib import Path

from runs import call

from asrstruct.report.experts import takings


def test_rows_are_shared_out_in_percent_and_grouped_by_their_main_expert():
    table = takings([{"rain": 1, "clean": 6}, {"rain": 3, "fire": 2}])
    assert table.rows == [("clean", 6, [100, 0]), ("fire", 2, [0, 100]), ("rain", 4, [25, 75])]


def test_small_experts_are_joined_and_rare_speakers_are_counted():
    table = takings([{f"s{n}-{k}": 1 + (k > 0) for k in range(8)} for n in range(14)])
    assert (table.experts[-2:], len(table.rows), table.left_out) == (["12", "others"], 100, 12)
    assert all(sum(shares) == 100 for _, _, shares in table.rows)


def test_a_page_shows_the_sweeps_and_both_tables(tmp_path):
    run = shutil.copytree(Path(__file__).parents[1] / "stored/run-1-report", tmp_path / "run")
    results = json.loads((run / "results.json").read_text())
    by = {"speaker": [{"<ann>": 3}, {"bob": 1}], "condition": [{"rain 5 dB": 3}, {"clean": 1}]}
    sweeps = [{"experts": count, "objective": 1.0} for count in (8, 2)]
    results["systems"]["gmm+cml"] |= {
        "sweeps": sweeps,
        "experts": by["condition"],
        "experts_by": by,
    }
    (run / "results.json").write_text(json.dumps(results))
    assert call("report", run)[0] == 0
    page = (run / "report.html").read_text(encoding="utf-8")
    shown = (
        "experts: 8",
        "By speaker",
        "<th>&lt;ann&gt;</th>",
        "By condition",
        "<th>rain 5 dB</th>",
    )
    assert all(text in page for text in shown)
