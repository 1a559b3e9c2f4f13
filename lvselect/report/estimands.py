"""The effects that a table or a plot is about: the tested columns, or differences of levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import limits
from ..comparisons import Comparison, comparisons
from ..data.clean import label
from ..datatypes import Array
from ..errors import OptionError, suggest
from ..fit import Fit
from ..posterior.answers import Contrasts, Marginals
from .names import Names, term_number


class Estimands(NamedTuple):
    """k effects, each a linear combination of one term's columns."""

    names: list[str]
    weights: sparse.csr_array  # (k, all tested columns)
    marginals: Marginals
    pairs: Sequence[tuple[int, int]] = ()  # the numbers of the levels, for differences
    #: For effects as readers are given them: a `Comparison`, or the number of a tested column.
    meanings: Sequence[Comparison | int] = ()

    @property
    def term_of(self) -> Array:
        return self.marginals.term_of

    def contrast(self, fit: Fit, effect: int) -> Array:
        """An effect's weights on its own term's columns."""
        return self.weights[[effect]].toarray()[0, fit.answers.term_of == self.term_of[effect]]

    def marginals_in(self, fit: Fit) -> Marginals:
        """The marginals of the same effects, in a fit that may be the unshrunk copy of theirs."""
        if fit.unshrunk is None:
            return self.marginals
        weights, term_of = self.weights, fit.answers.term_of
        return fit.answers.contrasts(
            [
                Contrasts(term, weights[self.term_of == term][:, term_of == term].toarray())
                for term in np.unique(self.term_of).tolist()
            ]
        )

    def captions(self, fit: Fit, names: Names) -> list[str]:
        """Each effect's name for readers."""
        if not self.pairs:
            return [
                names.comparison(meaning)
                if isinstance(meaning, Comparison)
                else names.column(meaning)
                for meaning in self.meanings or range(len(self.names))
            ]
        levels = [names.level(level) for level in fit.schema.terms[self.term_of[0]].levels]
        return [f"{levels[first]} vs {levels[second]}" for first, second in self.pairs]


def tested_columns(fit: Fit) -> Estimands:
    identity = sparse.csr_array(sparse.identity(len(fit.schema.columns)))
    return Estimands(fit.schema.columns, identity, fit.answers.columns)


def for_readers(fit: Fit) -> Estimands:
    """The tested columns, with differences of levels in place of those that are none."""
    by_term = [comparisons(term) for term in fit.schema.terms]
    if not any(by_term):
        return tested_columns(fit)
    names, contrasts, labels = Names(fit), [], []
    meanings: list[Comparison | int] = []
    for term, compared in enumerate(by_term):
        columns = np.flatnonzero(fit.answers.term_of == term).tolist()
        weights = [each.weights for each in compared] or np.eye(len(columns))
        contrasts.append(Contrasts(term, np.array(weights)))
        meanings += compared or columns
        labels += [names.heading(term, names.comparison(each)) for each in compared]
        labels += [] if compared else fit.schema.terms[term].columns
    among_all = sparse.csr_array(sparse.block_diag([each.weights for each in contrasts]))
    among_all.eliminate_zeros()
    return Estimands(labels, among_all, fit.answers.contrasts(contrasts), meanings=meanings)


def _coding(fit: Fit, term: int) -> Array:
    """(levels, the term's columns): each level's row of the design."""
    factor = fit.schema.terms[term]
    if factor.coding and factor.levels:
        return np.array(factor.coding)
    coding = np.array(
        [[f"{factor.name}[T.{level}]" == c for c in factor.columns] for level in factor.levels]
    )
    if len(factor.levels) < 2 or not coding.any(axis=0).all():
        raise OptionError(
            f"Differences between levels need a single factor, written in a formula, and "
            f"{factor.name!r} is not one. For numeric codes write C({factor.name}). A result "
            "saved in format 1 must also have a reference level."
        )
    return coding.astype(float)


def read_pairs(name: str, levels: Sequence[str], pairs: Any) -> list[tuple[int, int]]:
    """Each pair of a factor's `levels`, as the numbers of the level and of the one that it is
    compared with."""
    if isinstance(pairs, str) and pairs == "all":
        return [(later, first) for first, later in itertools.combinations(range(len(levels)), 2)]

    def number(level: Any) -> int:
        for spelling in (str(level), str(label(level))):
            if spelling in levels:
                return levels.index(spelling)
        raise OptionError(f"{name!r} has no level {level!r}. {suggest(level, levels)}")

    spelt = {f"{a} - {b}": (a, b) for a, b in itertools.permutations(levels, 2)}
    single = isinstance(pairs, str) or (isinstance(pairs, tuple) and np.ndim(pairs) == 1)
    given = [pairs] if single else list(pairs) if np.iterable(pairs) else []
    given = [spelt.get(pair, ()) if isinstance(pair, str) else pair for pair in given]
    if not given or any(np.shape(pair) != (2,) or pair[0] == pair[1] for pair in given):
        raise OptionError(
            f'pairs={pairs!r} must be "all", or a list of pairs of different levels, such as '
            f"[{(levels[1], levels[0])!r}] for {levels[1]} - {levels[0]}."
        )
    return [(number(first), number(second)) for first, second in given]


def pair_contrasts(fit: Fit, term: int, pairs: Sequence[tuple[int, int]]) -> Array:
    """(pairs, the term's columns): each pair's first level less its second."""
    coding = _coding(fit, term)
    return np.array([coding[first] - coding[second] for first, second in pairs])


def all_pairs(fit: Fit, term: int) -> Array:
    """The `pair_contrasts` of each later level less each earlier one."""
    factor = fit.schema.terms[term]
    return pair_contrasts(fit, term, read_pairs(factor.name, factor.levels, "all"))


def level_differences(fit: Fit, term: int, pairs: Any) -> Estimands:
    _coding(fit, term)  # which refuses a term that is no factor
    levels = fit.schema.terms[term].levels
    chosen = read_pairs(fit.schema.terms[term].name, levels, pairs)
    limits.check(
        len(chosen), limits.PAIRS, "pairs of levels", "List those that you need in pairs=."
    )
    weights = pair_contrasts(fit, term, chosen)
    among_all = np.zeros((len(chosen), len(fit.schema.columns)))
    among_all[:, fit.answers.term_of == term] = weights
    return Estimands(
        [f"{levels[first]} - {levels[second]}" for first, second in chosen],
        sparse.csr_array(among_all),
        fit.answers.contrasts([Contrasts(term, weights)]),
        chosen,
    )


def choose_terms(fit: Fit, terms: Any) -> list[int]:
    """The numbers of the terms that ``terms=`` names; all of them for None."""
    if terms is None:
        return list(range(len(fit.schema.terms)))
    if not len(names := [terms] if isinstance(terms, str) else list(terms)):
        raise OptionError("terms= is empty. Name at least one term.")
    return [term_number(fit, name) for name in names]


def choose_estimands(fit: Fit, terms: Any, pairs: Any) -> list[Estimands]:
    """The tested columns; or, with `pairs`, the differences of each chosen factor's levels."""
    if pairs is None:
        return [tested_columns(fit)]
    chosen = choose_terms(fit, terms)
    factors = [term for term in chosen if len(fit.schema.terms[term].levels) > 1]
    return [
        level_differences(fit, term, pairs)
        for term in (factors if terms is None else chosen) or chosen
    ]


def point_weights(
    fit: Fit, points: Array, point: Array, weights: sparse.csr_array
) -> sparse.csr_array:
    """The map from the tiles' coefficients to some effects: the i-th is at `points[:, point[i]]`,
    and combines the tested columns by `weights[i]`."""
    layout, tiles, entries = fit.layout, fit.layout.tiles.locate(points), weights.tocoo()
    place = point[entries.row]
    powers = layout.tiles.powers(points, tiles, layout.degree)[:, place]  # (powers, entries)
    powers[:, fit.schema.at_reference(points)[place]] = 0
    first = (tiles[place] * len(fit.schema.columns) + entries.col) * layout.powers
    power, entry = np.indices(powers.shape).reshape(2, -1)
    values = (powers * entries.data).ravel(), (first[entry] + power, entries.row[entry])
    size = layout.tiles.size * len(fit.schema.columns) * layout.powers
    return sparse.csr_array(values, shape=(size, len(point)))


def draws_of_sum(
    fit: Fit, estimands: Estimands, number: int, points: Array, weights: Array
) -> tuple[float, Array]:
    """The mean and the draws of a weighted sum of one effect over `points`.

    The mean is exact, and the draws in which the sum is not zero are moved to agree with it.
    """
    weights = np.where(fit.schema.at_reference(points), 0, weights)
    at_points = estimands.marginals_in(fit).effects(points, None).estimate[:, number]
    estimate = float(at_points @ weights)
    each = point_weights(
        fit, points, np.arange(len(weights)), estimands.weights[[number] * len(weights)]
    )
    draws = fit.draws.project((each @ weights)[:, None])[:, 0]
    # Effects that are equal in a draw cancel only up to rounding.
    draws[abs(draws) < 1e-12 * abs(draws).max()] = 0
    if (active := draws != 0).mean() > 0.5:
        draws[active] += (estimate - draws.mean()) / active.mean()
    return estimate, draws
