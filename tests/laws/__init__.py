"""The laws of a comparison, and the random systems that they are tried on."""

from unittest import mock

import pytest

from pypsa_flexoptions.solving import lazy

pytest.register_assert_rewrite("tests.laws.checks", "tests.laws.runs")


def check(law, runs):
    """Every third system is solved as large ones are, with lazy rows."""
    assert law.applies(runs), f"{law.__name__} does not apply to the system of seed {runs.seed}."
    with mock.patch.object(lazy, "LEAST_ROWS", lazy.LEAST_ROWS if runs.seed % 3 else 0):
        law(runs)
