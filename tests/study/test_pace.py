"""The time that a study says is left."""

import logging

import pytest

from pypsa_flexoptions import compare
from pypsa_flexoptions.study import pace
from pypsa_flexoptions.study.chunks import Chunk
from tests.study.test_compare import armed, half_days


def three_designs(workers, studies=1):
    """Of 31 days each."""
    chains = [[Chunk(d, range(14), True), Chunk(d, range(14, 31), False)] for d in range(3)]
    going = pace.Pace(studies, workers, is_shown=False)
    going.begin(0, chains, 93)
    return going


def test_the_first_day_of_each_design_revises_the_estimate(caplog):
    caplog.set_level(logging.INFO)
    going = three_designs(workers=1)
    going.add(0, 0, 0, 0, 60.0)
    assert "about 92 minutes, at the pace of 1 of 3 designs" in caplog.text
    going.add(0, 0, 1, 0, 120.0)
    going.add(0, 0, 2, 0, 240.0)
    assert caplog.messages[-1].endswith("about 3.5 hours.")  # 30 * (1 + 2 + 4) minutes
    going.add(0, 0, 2, 1, 240.0)
    assert len(caplog.messages) == 3


@pytest.mark.parametrize(("workers", "minutes"), [(2, 30 * 7 / 2), (8, 30 * 3)])
def test_more_workers_help_until_the_slowest_design_decides(workers, minutes):
    going = three_designs(workers)
    for design, seconds in enumerate([120.0, 120.0, 180.0]):
        going.add(0, 0, design, 0, seconds)
    assert going.seconds_left() == pytest.approx(60 * minutes)


def test_the_points_of_a_sweep_that_have_not_begun_count_too():
    going = three_designs(workers=2, studies=3)
    going.add(0, 0, 0, 0, 60.0)
    assert str(going).startswith("1 of 279 days")
    assert going.seconds_left() == pytest.approx(60 * (279 - 1) / 2)


def test_a_day_that_runs_again_counts_once():
    going = three_designs(workers=1)
    going.add(0, 0, 0, 0, 0.1)
    going.add(0, 0, 0, 0, 0.1)
    going.finish(0, Chunk(0, range(14), True))
    going.add(0, 0, 0, 13, 0.1)
    assert str(going) == "14 of 93 days are done, counting each design's"


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_study_tells_after_its_first_day_and_not_its_first_chunk(workers, caplog, monkeypatch):
    monkeypatch.setattr(pace, "_LONG", 0)
    caplog.set_level(logging.INFO, pace.__name__)
    compare(armed(half_days(3)), ["energy_only", "flexibility_options"], workers=workers)
    first, second = (r.getMessage() for r in caplog.records if r.name == pace.__name__)
    assert first.startswith("1 of 6 days") and "1 of 2 designs" in first
    assert "The rest takes about" in second and "designs." not in second
