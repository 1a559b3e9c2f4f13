"""What a summary says in words of each term, and of the range outside its stretches."""

from __future__ import annotations

import functools
import math

import numpy as np

from ...datatypes import Array
from ...errors import listing
from ...fit import Fit
from ...grid import Grid, connected
from ...permutation.record import PermutationTest
from ...posterior.answers import LEAST_INFORMATION
from ..claims.absence import Judge
from ..claims.evidence import NO_EFFECT, NOT_ESTIMABLE, TOO_LITTLE, checked_wording, cited_log10_bfs
from ..claims.findings import Answer
from ..claims.pieces import at_reference
from ..claims.stretches import describe
from ..names import Names
from ..ranges import before_reference
from .headlines import Headlines
from .numbers import number, p_beside_terms, p_equals, ratio
from .sentences import Sentences

#: More terms than this without a finding share one line.
_MOST_WITHOUT = 6
_IN_CLUSTER = "in a cluster of the test"
_UNSIGNED = "an effect, but no column of sure sign"


def _bounded(fit: Fit, words: str, bound: float) -> str:
    """A claim of no effect, with the bound that the plain estimates put on it."""
    if math.isnan(bound):
        return words
    if name := fit.recipe.family.ratio:
        return f"{words} (the mean {name} is within {ratio(-bound).text} to {ratio(bound).text})"
    return f"{words} (the mean effect is within {number(-bound).text} to {number(bound).text})"


def verdicts(fit: Fit, judge: Judge) -> list[str]:
    """For each term, the evidence on an effect anywhere."""
    anywhere, tiles = fit.answers.terms, fit.layout.tiles
    out = []
    for term, (log10_bf, information) in enumerate(
        zip(cited_log10_bfs(fit), anywhere.information, strict=True)
    ):
        check = functools.partial(judge, term, tiles, np.arange(tiles.size))
        out.append(_bounded(fit, *checked_wording(log10_bf, information, check)))
    return out


def _where(fit: Fit, grid: Grid, mask: Array) -> str:
    if len(grid.shape) > 1:
        return f"{grid.volumes[mask].sum() / grid.volumes.sum():.1%} of the range"
    return ", ".join(describe(fit, grid, part) for part in connected(grid, mask))


def _in_window(fit: Fit, grid: Grid) -> Array:
    """A mask of the pieces of `grid` that lie in a reference range."""
    if (reference := fit.schema.reference) is None or reference.place is not None:
        return np.zeros(grid.size, dtype=bool)
    return reference.holds(grid.centres[0])


def _conditions(fit: Fit, answer: Answer, term: int) -> dict[str, Array]:
    """Masks of the answer's pieces, in order of precedence. The empty name is for the stretches."""
    discoveries = answer.discoveries
    pieces, in_term = discoveries.pieces, discoveries.estimands.term_of == term
    piece = pieces.grid.locate(answer.grid.centres)
    prob, _, log10_bf, information, _ = (
        values[pieces.tile[piece], term] for values in fit.answers.tests
    )
    unsigned = _UNSIGNED if in_term.sum() > 1 else "an effect, but of no sure sign"
    return {
        "": discoveries.in_stretch()[piece][:, in_term].any(axis=1),
        "the reference, zero by construction": at_reference(fit, answer.grid),
        _IN_CLUSTER: answer.in_clusters(term),
        NOT_ESTIMABLE: np.isnan(prob) | ~pieces.varies[piece][:, in_term].any(axis=1),
        unsigned: prob >= discoveries.threshold,
        "some evidence for an effect": log10_bf >= math.log10(3),
        "the reference, whose mean is zero by construction": _in_window(fit, answer.grid),
        TOO_LITTLE: information < LEAST_INFORMATION,
        NO_EFFECT: log10_bf <= -math.log10(3),
        "undecided": np.ones(len(prob), dtype=bool),
    }


def _first_that_holds(conditions: dict[str, Array]) -> Array:
    return np.array(list(conditions), dtype=object)[np.argmax(list(conditions.values()), axis=0)]


def readings(fit: Fit, answer: Answer, judge: Judge, term: int) -> list[tuple[str, str]]:
    """What the range outside a term's stretches shows, and where. Evidence for no effect is kept
    apart from a lack of evidence."""
    grid, words = answer.grid, _first_that_holds(_conditions(fit, answer, term))
    absent = words == NO_EFFECT
    for part in connected(grid, absent) if len(grid.shape) == 1 else [np.flatnonzero(absent)]:
        if len(part):
            objection, bound = judge(term, grid, part)
            claim = f"inconclusive, because {objection}" if objection else NO_EFFECT
            words[part] = _bounded(fit, claim, bound)
    return [
        (reading, _where(fit, grid, words == reading))
        for reading in dict.fromkeys(words)
        if reading
    ]


def _nothing_found(answer: Answer, term: int, words: str) -> str:
    """What is said of a term with no finding, whose verdict over the whole range is `words`."""
    if answer.findings is None:
        nothing = f"no stretch reaches {answer.discoveries.threshold:g}"
        return words if words == NOT_ESTIMABLE else f"{nothing}. Over the whole range: {words}"
    test = answer.findings.test
    if math.isnan(p_value := test.p_values[term]):
        return words if words == NOT_ESTIMABLE else f"no finding. Over the whole range: {words}"
    tested = p_beside_terms(p_value, test.across_terms(term, p_value), answer.alpha)
    if words == NOT_ESTIMABLE:
        return f"no finding ({tested}). The posterior is not estimable"
    return f"no finding ({tested}). Over the whole range: {words}"


def before_the_reference(fit: Fit, names: Names, test: PermutationTest | None) -> list[str]:
    """The test of no earlier trend."""
    if test is None or (box := before_reference(fit, test)) is None:
        return []
    tails = [(term, test.ranges[term, *box]) for term in range(len(test.terms))]
    shown = [
        f"{p_equals(tail)} for {names.term(term)}" for term, tail in tails if not math.isnan(tail)
    ]
    if not shown:
        return []
    first, last = (fit.show(0, test.centres[0, box.places[end]]) for end in (0, -1))
    where = names.at(f"{first} to {last}")
    return [f"Before the reference, {where}, the test of no effect gives {', '.join(shown)}."]


def _many_without(names: Names, terms: list[int]) -> str:
    shown = listing(map(names.conditional, terms), 12, quoted=False)
    return f"{shown}: no finding. The table of terms has the evidence on each."


def opening(fit: Fit, names: Names, answer: Answer, anywhere: list[str]) -> list[str]:
    """The findings, and then the terms without one. `anywhere` has each term's verdict."""
    sentences, lines, without = Sentences(fit, names, answer), [], []
    for term in range(len(fit.schema.terms)):
        if claims := sentences.of_term(term):
            lines += claims
        elif (unsigned := _first_that_holds(_conditions(fit, answer, term)) == _UNSIGNED).any():
            where = names.at(_where(fit, answer.grid, unsigned))
            claim = f"{names.conditional(term)} has an effect {where}"
            lines.append(f"{claim} by the posterior, but none of its columns has a sure sign.")
        else:
            without.append(term)
    if len(without) > _MOST_WITHOUT:
        return [*lines, _many_without(names, without)]
    return lines + [
        f"{names.conditional(term)}: {_nothing_found(answer, term, anywhere[term])}."
        for term in without
    ]


def headlines(fit: Fit, names: Names, answer: Answer, anywhere: list[str]) -> list[str]:
    """A sentence or two on each term. Very many without a finding share one."""
    terms, writer = range(len(fit.schema.terms)), Headlines(fit, names, answer)
    without = [term for term in terms if all(row.term != term for row in answer.rows)]
    without = without if len(without) > _MOST_WITHOUT else []
    shown = [term for term in terms if term not in without]
    lines = [writer.of_term(term, anywhere[term], term == shown[0]) for term in shown]
    return [*lines, _many_without(names, without)] if without else lines
