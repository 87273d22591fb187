"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws.checks import LAWS


@pytest.mark.parametrize(
    "seed", range(2 * len(LAWS)), ids=lambda seed: f"{LAWS[seed % 8].__name__}-{seed}"
)
def test_law(seed):
    LAWS[seed % len(LAWS)](seed)
