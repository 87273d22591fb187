"""The laws of a comparison, and the random systems that they are tried on."""

from unittest import mock

import pytest

from pypsa_flexoptions.solving import lazy

pytest.register_assert_rewrite("tests.laws.checks", "tests.laws.runs")


def holds(law, runs):
    """Whether the law applies; it raises if it is broken.

    Every third system is solved as large ones are, with lazy rows.
    """
    with mock.patch.object(lazy, "LEAST_ROWS", lazy.LEAST_ROWS if runs.seed % 3 else 0):
        return law(runs) is not False
