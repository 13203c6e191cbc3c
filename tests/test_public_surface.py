"""Released names, arguments, flags and configuration keys stay. New ones are listed on purpose."""

from public_surface import current, stored


def test_the_public_surface_is_the_listed_one():
    promised, found = stored(), current()
    lost = {
        place: missing or "all"
        for place, words in promised.items()
        if (missing := [word for word in words if word not in found.get(place, ())])
        or place not in found
    }
    assert not lost, "programs that use these would break"
    assert found == promised, "if the additions are meant to last, run tests/public_surface.py"
