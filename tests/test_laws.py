"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import LAWS, check


@pytest.mark.parametrize(
    "seed", range(len(LAWS)), ids=lambda seed: f"{LAWS[seed % len(LAWS)].__name__}-{seed}"
)
def test_law(seed):
    check(seed)
