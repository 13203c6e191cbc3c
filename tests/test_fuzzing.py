import pytest
from fuzzing import fuzz


def spin(path):
    while path.read_bytes() != b"12":
        pass


@pytest.mark.parametrize(
    ("read", "cause"), [(lambda path: map(int, [path.read_bytes()]), "ValueError"), (spin, "Hang")]
)
def test_a_crash_or_a_hang_fails(tmp_path, read, cause):
    (tmp_path / "sample").write_bytes(b"12")
    with pytest.raises(AssertionError, match=cause):
        fuzz(tmp_path / "sample", read, seconds=0.2)
