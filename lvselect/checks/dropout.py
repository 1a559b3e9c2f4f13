"""Does leaving a study depend on the outcome?

Those who remain are then not like those who began, and a comparison at a late visit is biased. At
each visit, among the groups of one arm, the outcomes of those who are never seen again are compared
with the others'. As in a log-rank test, the sum over the visits of

    U = sum over the leavers of (rank - mean rank)

has the variance m (n - m) / (n (n - 1)) times the ranks' sum of squares, for m leavers among n.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..datatypes import Array, Rows, Schema, varies_within
from ..errors import LVSelectError, Notes
from ..estimates.repeated import VisitDesign
from ..linalg import GroupSums, mid_ranks
from ..regression.families import Family
from .minority import levels_of

#: The chance of a false warning, over all the arms.
_LEVEL = 0.002
#: More distinct values than this are put in as many bins, which stand for the visits.
_MOST_VISITS = 24
#: With fewer rows a group on average, as in couples, the groups are not followed along the range.
_FEWEST_VISITS = 2


#: From this share of leavers on, the estimates are held against the model of repeated measures.
_MANY_LEAVE = 0.1
_REMEDY = (
    'On shared visits, cov_struct="unstructured" fits the mixed model for repeated measures, which '
    "is right where leaving depends on what was seen before."
)


def _visits(z: Array) -> Array:
    values, visit = np.unique(z, return_inverse=True)
    return visit * min(_MOST_VISITS, len(values)) // len(values)


def _arms(rows: Rows, schema: Schema) -> Iterator[Array]:
    """Each row's arm: first one for all, and then by each factor that is fixed within groups."""
    assert rows.groups is not None
    yield np.zeros(len(rows), dtype=int)
    for term in range(len(schema.terms)):
        level, labels = levels_of(rows, schema, term)
        if labels and not varies_within(level[None], rows.subjects).any():
            yield level


def _scores(arm: Array, visit: Array, leaves: Array, ranks: Array) -> tuple[Array, Array]:
    """Each arm's (K, arms) Normal scores, from the (K, n) `ranks`; and its number of leavers."""
    total = GroupSums(arm * _MOST_VISITS + visit)
    at_risk, leavers, sums = total(np.ones(len(arm))), total(leaves * 1.0), total(ranks)
    squares = total(ranks**2) - sums**2 / at_risk
    score = total(ranks * leaves) - leavers * sums / at_risk
    variance = leavers * (at_risk - leavers) / (at_risk * np.maximum(at_risk - 1, 1)) * squares
    by_arm = GroupSums(total.present // _MOST_VISITS)
    return by_arm(score) / np.sqrt(np.maximum(by_arm(variance), 1e-12)), by_arm(leavers)


def _leaving_depends(rows: Rows, schema: Schema, outcomes: Array, family: Family) -> Array:
    """For each of the (K, n) `outcomes`: 1 if high values leave, -1 if low ones do, and else 0."""
    nothing, groups = np.zeros(len(outcomes), dtype=int), rows.subjects
    last = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(last, groups, z := rows.by[0])
    if schema.coordinates[0].period or np.ptp(last) == 0 or len(rows) < _FEWEST_VISITS * len(last):
        return nothing
    if not family.is_linear and not rows.outcome[z < last[groups]].any():
        return nothing  # time to an event, which ends the rows by design

    if family.has_exposure:  # compare rates, and not counts
        outcomes = outcomes / np.exp(rows.offset_or_zeros)

    # One row for each group at each visit, in that order.
    visit = _visits(z)
    order = np.lexsort((z, groups))
    chosen = order[np.diff((groups * _MOST_VISITS + visit)[order], prepend=-1) > 0]
    leaves = np.append(np.diff(groups[chosen]) > 0, True) & (visit[chosen] < visit.max())
    ranks, scores, shares = mid_ranks(outcomes[:, chosen]), [], []
    for arm in _arms(rows, schema):
        score, leavers = _scores(arm[chosen], visit[chosen], leaves, ranks)
        starters = np.bincount(arm[chosen][np.diff(groups[chosen], prepend=-1) > 0])
        scores.append(score)
        shares.append(leavers / starters[starters > 0])
    score, share = np.hstack(scores), np.hstack(shares)
    # An arm's last mean is off by about its score times the root of the share that left, in
    # standard errors. Under one of them does not matter.
    counts = (abs(score) > -special.ndtri(_LEVEL / 2 / len(share))) & (score**2 * share > 1)
    strongest = np.take_along_axis(score * counts, abs(score * counts).argmax(axis=1)[:, None], 1)
    return np.sign(strongest[:, 0]).astype(int)


def _moved_by_dropout(rows: Rows, schema: Schema, outcomes: Array) -> Array:
    """For each of the (K, n) `outcomes`: by how many standard errors the model of repeated measures
    would move a visit's estimate at most. It is 0 if few leave, or if that cannot be fitted."""
    moved, others = np.zeros(len(outcomes)), (rows.weights, rows.copies, rows.inner, rows.crossed)
    stayed = len(np.unique(rows.subjects[rows.by[0] == rows.by[0].max()]))
    if any(each is not None for each in others) or stayed > (1 - _MANY_LEAVE) * rows.group_count:
        return moved
    try:
        design = VisitDesign(rows, schema, "local")
    except LVSelectError:
        return moved
    tested = design.columns[:, -len(rows.tested) :].ravel()
    root, reach = design.root[tested], np.linalg.norm(design.open[tested], axis=1)
    root = root[reach < 1e-6 * np.linalg.norm(root, axis=1)]
    # The design's columns are orthonormal, so these are the plain estimates' influences.
    influence = (design.matrix * design.seen[..., None]) @ root.T
    for number, outcome in enumerate(outcomes):
        if (fit := design.fit(outcome)) is not None:
            shift = root @ fit.coefficients - np.tensordot(design.curves(outcome), influence, 2)
            variance = (influence * (fit.covariance @ influence)).sum(axis=(0, 1))
            moved[number] = (abs(shift) / np.sqrt(variance)).max(initial=0)
    return moved


def check_dropout(
    rows: Rows, schema: Schema, outcomes: Array, family: Family, notes: Sequence[Notes]
) -> None:
    """Warn where leaving depends on one of the (K, n) `outcomes`, or else moves its estimates."""
    if rows.groups is None or rows.strata is not None or len(rows.by) > 1:
        return
    leaving, moved = _leaving_depends(rows, schema, outcomes, family), np.zeros(len(notes))
    if not family.ratio:
        moved[leaving == 0] = _moved_by_dropout(rows, schema, outcomes[leaving == 0])
    by, terms = schema.coordinates[0].name, range(len(schema.terms))
    for sign, errors, said in zip(leaving, moved, notes, strict=True):
        if sign:
            said.doubts |= dict.fromkeys(terms, "leaving the study depends on the outcome")
            said.warn(
                f"Dropout depends on the outcome: groups with a {'high' if sign > 0 else 'low'} "
                f"value are more often not seen again. Effects at a late {by!r} compare only those "
                f"who remain, and can be false or hidden. {_REMEDY} Otherwise relative_to= the "
                "first visit helps, if leaving follows a group's level and not its slope."
            )
        elif errors > 1:
            said.doubts |= dict.fromkeys(terms, "dropout bears on the estimates")
            said.warn(
                "Dropout bears on the results: allowing for it would move the estimate at one "
                f"{by!r} by {errors:.1f} standard errors. {_REMEDY}"
            )
