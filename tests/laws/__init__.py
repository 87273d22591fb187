"""The laws of a comparison, and the random systems that they are tried on."""

from unittest import mock

import pytest

from pypsa_flexoptions.solving import lazy

pytest.register_assert_rewrite("tests.laws.checks", "tests.laws.rolling")


from tests.laws import checks, rolling  # noqa: E402

LAWS = [*rolling.LAWS, *checks.LAWS]


def check(seed):
    """One law on one system. Every third system is solved as large ones are, with lazy rows."""
    with mock.patch.object(
        lazy, "LEAST_ROWS", 0 if seed // len(LAWS) % 3 == seed % 3 else lazy.LEAST_ROWS
    ):
        LAWS[seed % len(LAWS)](seed)
