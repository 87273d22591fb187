"""A sweep in plain sentences: what holds at every point, what turns over, and what is open."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_flexoptions.output.plots import words
from pypsa_flexoptions.report.story import Verdict, capitalised, joined, verdict
from pypsa_flexoptions.study.doubts import undermine_ranking
from pypsa_flexoptions.sweeps.grid import Point, shown_as
from pypsa_flexoptions.sweeps.point_result import Result
from pypsa_flexoptions.sweeps.results import Sweep

HOLDS, TURNS, OPEN = "What holds at every point", "What turns over", "What is not settled"
_MOST_LISTED = 2  # points
_UNDECIDED = {
    Verdict.TIE: "there is no difference",
    Verdict.SMALL: "it is so close that the solver could explain it",
    Verdict.UNCLEAR: "the interval includes zero",
    Verdict.UNTESTED: "there is no interval, which needs draws or more days",
}


class Question(NamedTuple):
    figure: str
    design: str
    reference: str
    lower: str  # the claim if the figure is below zero
    higher: str
    same: str

    @property
    def is_on_cost(self) -> bool:
        return self.figure == "cost_difference_percent"


class Answer(NamedTuple):
    """At one point."""

    point: Point
    value: float  # in per cent
    verdict: Verdict
    is_doubtful: bool

    @property
    def sign(self) -> int:
        return int(np.sign(self.value)) if self.verdict is Verdict.CLEAR else 0


def claims(sweep: Sweep, reference: str) -> dict[str, list[str]]:
    """By heading. Costs are compared for each pair of markets, and payments with the reference."""
    found: dict[str, list[str]] = {HOLDS: [], TURNS: [], OPEN: []}
    for question in _questions(sweep, reference):
        answers = [own for result in sweep._results for own in _answer(question, result)]
        is_no_hedge = question.design == question.reference and not any(a.value for a in answers)
        if answers and not is_no_hedge:
            heading, text = _claim(question, answers, len(sweep._points))
            found[heading].append(text)
    return found


def _questions(sweep: Sweep, reference: str) -> Iterator[Question]:
    markets = list(dict.fromkeys(name for result in sweep._results for name in result.markets))
    for other, design in itertools.combinations(dict.fromkeys([reference, *markets]), 2):
        texts = (
            f"Under {words(design)} the system costs {how} under {words(other)}"
            for how in ("less than", "more than", "the same as")
        )
        yield Question("cost_difference_percent", design, other, *texts)
    for design in (design for design in markets if design != reference):
        texts = (
            f"Under {words(design)} consumers pay {how} under {words(reference)}"
            for how in ("less than", "more than", "the same as")
        )
        yield Question("load_payment_difference_percent", design, reference, *texts)
    for design in markets:
        texts = (
            f"Under {words(design)} the product's payments {how} the risk of wind and solar owners"
            for how in ("raise", "lower", "do not change")
        )
        yield Question("risk_removed_percent", design, design, *texts)


def _answer(question: Question, result: Result) -> Iterator[Answer]:
    """None at a point that lacks one of the designs, or the figure."""
    if not {question.design, question.reference} <= result.intervals.keys():
        return
    table = result.intervals[question.reference]
    value, low, high = table.loc[(question.design, question.figure)]
    if not np.isnan(value):
        checks = result.checks
        is_doubtful = undermine_ranking(checks) if question.is_on_cost else not checks.empty
        gap = result.summary.loc[[question.design, question.reference], "gap"].max()
        yield Answer(result.point, value, verdict(value, low, high, gap), is_doubtful)


def _claim(question: Question, answers: list[Answer], points: int) -> tuple[str, str]:
    sentences = []
    for sign, claim in ((-1, question.lower), (1, question.higher)):
        if own := [answer for answer in answers if answer.sign == sign]:
            sentences.append(f"{claim} {_where(own, answers)}, by {_sizes(own)}.")
    signs = {answer.sign for answer in answers}
    are_tied = all(answer.verdict is Verdict.TIE for answer in answers)
    if are_tied:
        sentences.append(f"{question.same}.")
    elif signs == {0} and any(answer.value for answer in answers):
        sentences.append(_undecided(question, answers))
    for kind, text in _UNDECIDED.items() if not are_tied else ():
        if own := [answer for answer in answers if answer.verdict is kind]:
            sentences.append(f"{capitalised(_where(own, answers))}, {text}.")
    if doubtful := [answer for answer in answers if answer.is_doubtful]:
        sentences.append(f"Checks put this in doubt {_where(doubtful, answers)}.")
    if len(answers) < points:
        sentences.append(f"Only {len(answers)} of the grid's {points} points have this figure.")
    if {-1, 1} <= signs:
        return TURNS, " ".join(sentences)
    is_settled = (are_tied or signs in ({-1}, {1})) and not doubtful and len(answers) == points
    return HOLDS if is_settled else OPEN, " ".join(sentences)


def _undecided(question: Question, answers: list[Answer]) -> str:
    lower, higher = ([a for a in answers if sign * a.value > 0] for sign in (-1, 1))
    claim, own = (question.lower, lower) if len(lower) >= len(higher) else (question.higher, higher)
    return f"It seems that {claim[:1].lower()}{claim[1:]} {_where(own, answers)}, but not clearly."


def _sizes(answers: list[Answer]) -> str:
    least, most = (f"{bound(abs(a.value) for a in answers):.3g}%" for bound in (min, max))
    return least if least == most else f"{least} to {most}"


def _where(own: list[Answer], answers: list[Answer]) -> str:
    """By one parameter's values if those pick out these points, and else point by point."""
    if len(own) == len(answers):
        return {1: "at the one point", 2: "at both points"}.get(
            len(own), f"at all {len(own)} points"
        )
    for name in own[0].point.values:
        values = list(dict.fromkeys(answer.point.values[name] for answer in own))
        if sum(answer.point.values[name] in values for answer in answers) == len(own):
            return f"where {name} is {joined([shown_as(value) for value in values], 'or')}"
    if len(own) > _MOST_LISTED:
        return f"at {len(own)} of the {len(answers)} points"
    return "at " + joined([f"({answer.point})" for answer in own])
