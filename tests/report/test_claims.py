"""What the report of a sweep says holds, turns over or is open."""

import pytest

from pypsa_flexoptions.report import claims
from pypsa_flexoptions.report.claims import HOLDS, OPEN, TURNS, Answer, Question
from pypsa_flexoptions.report.story import Verdict, verdict
from pypsa_flexoptions.sweeps.grid import points_of

POINTS = points_of({"size": [1, 2], "error": [0.1, 0.2]})
QUESTION = Question("cost", "b", "a", "B costs less", "B costs more", "Both cost the same")


def claim(values, half=0.5, doubtful=(), points=4):
    answers = [
        Answer(point, value, verdict(value, value - half, value + half, 0), number in doubtful)
        for number, (point, value) in enumerate(zip(POINTS, values, strict=True))
    ]
    return claims._claim(QUESTION, answers, points)


def test_what_holds():
    assert claim([-1, -2, -3, -4]) == (HOLDS, "B costs less at all 4 points, by 1% to 4%.")
    assert claim([0, 0, 0, 0], half=0) == (HOLDS, "Both cost the same.")


def test_what_turns_over_says_where():
    told = "B costs less where error is 0.1, by 1% to 3%. B costs more where error is 0.2, by 2%."
    assert claim([-1, 2, -3, 2]) == (TURNS, told)


@pytest.mark.parametrize(
    ("given", "ending"),
    [
        ({"values": [-1, -2, -3, 0.2]}, "At (size = 2, error = 0.2), the interval includes zero."),
        ({"values": [-1] * 4, "doubtful": [0, 1]}, "Checks put this in doubt where size is 1."),
        ({"values": [-1] * 4, "points": 5}, "Only 4 of the grid's 5 points have this figure."),
        ({"values": [-1] * 4, "half": float("nan")}, "which needs draws or more days."),
        ({"values": [-0.05] * 4, "half": 0.01}, "the solver could explain it."),
    ],
)
def test_what_is_open(given, ending):
    heading, text = claim(**given)
    assert heading == OPEN and text.endswith(ending)


def test_a_small_figure_with_a_wide_interval_is_no_tie():
    assert verdict(0.001, -3, 3, 0) is Verdict.UNCLEAR
    assert verdict(0.001, -0.002, 0.003, 0) is Verdict.TIE
