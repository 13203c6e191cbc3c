import pytest
from stand_in.process import StandIn, why_not
from stand_in.recipes import write_tones


@pytest.fixture(scope="session")
def gpu():
    """Calls a function in a process that has the stand-in."""
    if reason := why_not():
        pytest.skip(reason)
    with StandIn() as process:
        yield process


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    return write_tones(tmp_path_factory.mktemp("tones"))
