"""The laws of a comparison, and the random systems that they are tried on."""

import pytest

pytest.register_assert_rewrite("tests.laws.checks")
