"""Names for readers: "black vs white" for ``C(race, Treatment('white'))[T.black]``."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence

from ..comparisons import Comparison
from ..errors import OptionError, listing, suggest
from ..fit import Fit
from ..formula.language import Product
from ..formula.parse import same_expression
from ..linalg import blocks_of

_WRAPPED = re.compile(
    r"""(?:C|partition|Q)\(\s*(?:Q\()?(?:`([^`]*)`|'([^']*)'|"([^"]*)"|([\w.]+))\)?\s*[,)]"""
)


def bare(text: str) -> str:
    """A factor's text without the C(), partition() or Q() around a column's name."""
    match = _WRAPPED.match(text)
    return next(name for name in match.groups() if name is not None) if match else text


@functools.lru_cache(maxsize=32)
def _reference(text: str, levels: tuple[str, ...], columns: str) -> str | None:
    absent = [level for level in levels if f"{text}[T.{level}]" not in columns]
    return absent[0] if len(absent) == 1 and f"{text}[T." in columns else None


class Names:
    """The reader's name for each part of a fit. `labels` overrides them."""

    def __init__(self, fit: Fit, labels: Mapping[str, str] | None = None) -> None:
        self._fit, schema = fit, fit.schema
        products = {":".join(f.text for f in product): product for product in fit.recipe.tested}
        self._products = [products.get(term.name) for term in schema.terms]
        if labels is not None and not isinstance(labels, Mapping):
            raise OptionError('labels= must be a dict, such as {"age": "Age in years"}.')
        self._labels = {str(key): str(value) for key, value in (labels or {}).items()}
        if labels:
            texts = [f.text for product in fit.recipe.tested for f in product]
            known = [schema.outcome, *(c.name for c in schema.coordinates), *schema.columns]
            known += [*(term.name for term in schema.terms), *texts, *map(bare, texts)]
            known += [level for text in texts for level in self._levels(text)]
            known += [name for role, name in fit.recipe.roles.items() if name and "groups" in role]
            printed = {" × ".join(bare(f.text) for f in p): name for name, p in products.items()}
            for key in set(self._labels).difference(known).intersection(printed):
                self._labels[printed[key]] = self._labels.pop(key)
            for key in set(self._labels).difference(known):
                raise OptionError(
                    f"labels= names {key!r}, which is not in the fit. {suggest(key, known)}"
                )

    def _given(self, name: str) -> str:
        return self._labels.get(name, name)

    def factor(self, text: str) -> str:
        return self._labels.get(text) or self._given(bare(text))

    def _levels(self, text: str) -> list[str]:
        return [str(level) for level in self._fit.recipe.levels.get(text) or []]

    def _reference(self, text: str, columns: Sequence[str]) -> str | None:
        """The one level of a factor that has no column among `columns`, if it is coded so."""
        return _reference(text, tuple(self._levels(text)), "\n".join(columns))

    @property
    def outcome(self) -> str:
        return self._given(self._fit.schema.outcome)

    def coordinate(self, axis: int) -> str:
        return self._given(self._fit.schema.coordinates[axis].name)

    @property
    def by(self) -> str:
        return ", ".join(map(self.coordinate, range(len(self._fit.schema.coordinates))))

    def at(self, where: str) -> str:
        """Such as "at age 3 to 5". A part of a map names its own coordinates."""
        return f"at {self.by} {where}" if len(self._fit.schema.coordinates) == 1 else f"in {where}"

    @property
    def plain_outcome(self) -> str:
        """The outcome's name, with "log wage" for ``np.log(wage)``."""
        return re.sub(r"^(?:np|numpy)\.(log(?:2|10)?)\((\w+)\)$", r"\1 \2", self.outcome)

    @property
    def averaged_over(self) -> str:
        """Where an average is taken, if that is not over the whole range."""
        reference = self._fit.schema.reference
        if reference is None or reference.averaged == "all":
            return ""
        return "after the reference" if reference.averaged == "after" else "outside the reference"

    @property
    def step(self) -> str:
        """What a trend is the change over."""
        kind = self._fit.schema.coordinates[0].kind
        unit = {"number": "unit", "ordered": "step"}.get(kind, "day")
        return f"per {unit} of {self.by}"

    def units(self, role: str, noun: str) -> str:
        """What a grouping's members are called: their label, or a `noun` with the column's name."""
        column = self._fit.recipe.roles.get(role)
        return noun if column is None else self._labels.get(column, f"{noun} ({column})")

    def level(self, level: str) -> str:
        return self._given(level)

    def product(self, term: int) -> Product:
        """A term's factors; none for one that came as columns."""
        return self._products[term] or ()

    def reference(self, term: int) -> str | None:
        """The reference level of a term that is a single factor."""
        factor = self._fit.schema.terms[term]
        return self._reference(factor.name, factor.columns)

    def term(self, term: int) -> str:
        name, product = self._fit.schema.terms[term].name, self._products[term]
        if name in self._labels or product is None:
            return self._labels.get(name, "the mean" if self._fit.schema.tests_the_mean else name)
        return " × ".join(self.factor(f.text) for f in product)

    def column(self, column: int) -> str:
        """What a column compares; the term's name if it is a single number."""
        term = int(blocks_of(self._fit.schema.widths).term[column])
        name = self._fit.schema.columns[column]
        described, product = self._fit.schema.terms[term], self._products[term]
        if name == described.name:
            return self.term(term)
        if name in self._labels or product is None:
            return self._given(name)
        parts, rest = [], name + ":"
        for factor in (factor.text for factor in product):
            reference = self._reference(factor, described.columns)
            meanings = {f"{factor}:": self.factor(factor)}
            for level in self._levels(factor):
                meanings[f"{factor}[{level}]:"] = self.level(level)
                if reference is not None:
                    versus = f"{self.level(level)} vs {self.level(reference)}"
                    meanings[f"{factor}[T.{level}]:"] = (
                        versus if len(product) == 1 else f"({versus})"
                    )
            if not (
                prefix := max(
                    (key for key in meanings if rest.startswith(key)), key=len, default=""
                )
            ):
                return self._relabelled(name, product)  # a spline, or another coding
            parts.append(meanings[prefix])
            rest = rest.removeprefix(prefix)
        return " × ".join(parts)

    def _relabelled(self, name: str, product: Product) -> str:
        texts = sorted((factor.text for factor in product), key=len, reverse=True)
        pattern = f"(?:^|(?<=:))(?:{'|'.join(map(re.escape, texts))})"
        return re.sub(pattern, lambda match: self.factor(match[0]), name)

    def comparison(self, compared: Comparison) -> str:
        """Such as "(166ms vs 16ms) × (angry vs neutral)", for a difference of differences."""
        words = []
        for part in compared.parts:
            word = self.factor(part.factor) if part.level is None else self.level(part.level)
            if part.versus:
                word += (
                    f" vs {self.level(part.versus[0]) if len(part.versus) == 1 else 'the others'}"
                )
            words.append(f"({word})" if part.versus and len(compared.parts) > 1 else word)
        return " × ".join(words)

    def heading(self, term: int, effect: str) -> str:
        """An effect's name, with its term's before it unless that is already part of it."""
        name = self.term(term)
        return effect if effect.startswith(name) else f"{name}: {effect}"

    def condition(self, term: int) -> str:
        """Where a term is in an interaction, what its own effect is the effect at; else empty."""
        fit, product = self._fit, self._products[term]
        larger: list[Product] = [
            other
            for other in (*fit.recipe.tested, *fit.recipe.fixed)
            if product is not None and set(product) < set(other)
        ]
        parts, averaged = [], []
        for text in dict.fromkeys(
            f.text for interaction in larger for f in interaction if f not in (product or ())
        ):
            if not self._levels(text):
                parts.append(f"at {self.factor(text)} = 0")
            elif (
                level := self._reference(text, [*fit.schema.columns, *fit.schema.fixed])
            ) is not None:
                parts.append(f"at {self.factor(text)} = {self.level(level)}")
            else:
                averaged.append(self.factor(text))
        if averaged:
            parts.append(f"averaged over {' and '.join(averaged)}")
        return ", ".join(parts)

    def conditional(self, term: int, effect: str | None = None) -> str:
        """The term's name, or the `heading` of one of its effects, with its `condition`."""
        name = self.term(term) if effect is None else self.heading(term, effect)
        return f"{name} ({condition})" if (condition := self.condition(term)) else name

    def scale(self, exponentiate: bool) -> str:
        """What an effect is measured in."""
        if ratio := self._fit.recipe.family.ratio:
            ratio = ratio if self._fit.layout.baseline.size else ratio.removesuffix(" ratio")
            return ratio if exponentiate else f"log {ratio}"
        if exponentiate:
            logged = re.fullmatch(r"(?:\w+\.)?log(?:2|10)?\((.*)\)", self.outcome)
            return f"ratio of {logged[1]}" if logged and len(logged[1]) < 18 else "ratio"
        outcome = self.plain_outcome
        return f"effect on {outcome}" if len(outcome) < 18 else "effect"


def factor_order(fit: Fit, term: int, name: str) -> list[int]:
    """Where the factors that `name` lists are in a term; empty if it does not name that term."""
    texts = [factor.text for factor in Names(fit).product(term)]
    for separator in (":", "×", "*"):
        parts = [part.strip().strip("`") for part in name.split(separator)]
        order = [
            next((number for number, text in enumerate(texts) if part in (text, bare(text))), -1)
            for part in parts
        ]
        if sorted(order) == list(range(len(texts))):
            return order
    return []


def term_number(fit: Fit, name: str) -> int:
    """The number of the term with this name in the formula, or in the summary."""
    written, names, given = [term.name for term in fit.schema.terms], Names(fit), str(name)
    if name in written:
        return written.index(name)
    for number, text in enumerate(written):
        if text in (f"partition({given})", given.strip("`")) or same_expression(text, given):
            return number
    matches = [
        number
        for number in range(len(written))
        if given in (names.term(number), names.conditional(number))
        or factor_order(fit, number, given)
    ]
    if len(matches) > 1:
        raise OptionError(
            f"{name!r} may mean {listing(written[j] for j in matches)}. Use one of those."
        )
    if not matches:
        known = list(dict.fromkeys([*map(names.term, range(len(written))), *written]))
        raise OptionError(f"There is no tested term {name!r}. {suggest(name, known)}")
    return matches[0]
