"""A run logs its training under ``logs/``, and no stage depends on how."""

import csv

import pytest
from runs import GMM_ONLY, results, stages, train
from toys import write_tone_folder


def test_a_head_logs_its_loss_learning_rate_and_development_errors(tmp_path):
    write_tone_folder(tmp_path / "train", 24, 0)
    write_tone_folder(tmp_path / "test", 6, 1)
    status, _, err = train(tmp_path, tmp_path / "bad", *GMM_ONLY, "logging.loggers.csv._target_=a")
    assert status == 1 and "logging.loggers.csv._target_" in err and "Traceback" not in err

    out, settings = tmp_path / "run", [*GMM_ONLY, "cross_validation.below_words=0"]
    found = results(tmp_path, out, *settings)
    (file,) = out.glob("logs/*/*/metrics.csv")
    assert file == out / "logs/gmm+margin/version_0/metrics.csv"
    text, built = file.read_text(), stages(out)

    def column(name):
        return [float(row[name]) for row in csv.DictReader(text.splitlines()) if row[name]]

    assert len(column("loss")) == len(column("learning_rate")) > 0
    assert len(column("dev_wer")) == 2
    assert column("dev_wer") == pytest.approx(found["systems"]["gmm+margin"]["dev_wer_by_epoch"])

    assert results(tmp_path, out, *settings, "logging.every_steps=1") == found
    assert stages(out) == built and [*out.glob("logs/*/*/metrics.csv")] == [file]
    assert file.read_text() == text
