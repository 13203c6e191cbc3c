"""Names that are on disk, in model folders, configurations and cache keys, outlast every move."""

import re
from pathlib import Path
from pydoc import locate

import pytest

from asrstruct.acoustic.gmm.baum_welch import GaussianSettings
from asrstruct.cluster.cache import digest
from asrstruct.experiment.config.instantiate import bound
from asrstruct.io.registry import stored_name
from asrstruct.io.stored_names import PRESENT_NAMES, STORED_NAMES

ROOT = Path(__file__).parents[2]
ON_DISK = (ROOT / "tests/stored/class-names.txt").read_text().split()


@pytest.mark.parametrize("name", sorted({*ON_DISK, *PRESENT_NAMES}))
def test_a_stored_name_finds_its_class_which_is_stored_under_it_again(name):
    assert stored_name(bound("section", {"_target_": name}).func) == name


def test_no_two_stored_names_share_a_class():
    assert len(STORED_NAMES) == len(PRESENT_NAMES)


def test_every_target_that_is_shipped_is_listed():
    files = [*(ROOT / "conf").rglob("*.yaml"), *(ROOT / "recipes").rglob("*.yaml")]
    pattern = r"_target_: (asrstruct\.[\w.]+)"
    targets = {n for file in files for n in re.findall(pattern, file.read_text())}
    assert targets and {stored_name(locate(name)) for name in targets} <= {*ON_DISK}


def test_a_cache_key_is_what_it_was_before_its_class_moved():
    settings = GaussianSettings(8, 3, 20.0, 0.2, 60.0)
    assert digest(settings) == digest(
        ["asrstruct.acoustic.baum_welch.MixtureSettings", vars(settings)]
    )
