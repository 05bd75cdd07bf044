"""Whatever was public in a release stays so, and nothing becomes public by accident."""

import pytest
from public_surface import pinned_surface, public_surface


@pytest.fixture(scope="module")
def surface():
    return public_surface()


def test_nothing_is_taken_away(surface):
    assert pinned_surface() - surface == set(), "programs and configs rely on these: restore them"


def test_each_addition_is_deliberate(surface):
    assert surface - pinned_surface() == set(), (
        "make these private, or pin them: scripts/public_surface.py --write"
    )
