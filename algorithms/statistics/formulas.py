"""A model's formula, as terms over a table's columns. It is parsed, and never run as code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

_TOKEN = re.compile(r"`[^`]+`|[^\W\d][\w.]*|\d+|\*\*|\S")
#: The functions of a column, each with its default and its greatest whole-number argument.
FUNCTIONS = {
    **dict.fromkeys(("C", "log", "sqrt", "center", "scale"), (0, 0)),
    "I": (2, 4),
    "spline": (3, 8),
}
#: Chosen by hand, as no study can fit more.
_MOST_TERMS, _LONGEST = 64, 400


class FormulaError(ValueError):
    """Raised when a model formula cannot be parsed, or its design matrix cannot be fitted.

    The message is a clause, such as "it names no column".
    """


@dataclass(frozen=True, order=True)
class Factor:
    """One factor of a model formula's term: a table's ``column``, bare or under a ``function``.

    The function is one such as ``log`` or ``C``. ``argument`` is the power of ``I``, or the
    degrees of freedom of ``spline``.
    """

    column: str
    function: str = ""
    argument: int = 0

    def __str__(self) -> str:
        if self.function == "I":
            return f"I({self.column} ** {self.argument})"
        return f"{self.function}({self.column})" if self.function else self.column


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed model formula: its ``terms`` other than the intercept, main effects first.

    Each term is a tuple of the factors that it multiplies.
    """

    terms: tuple[Term, ...]

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """Parse a formula such as ``group * age + sex``. Raises `FormulaError` if it cannot."""
        if len(text) > _LONGEST:
            raise FormulaError(f"it is longer than {_LONGEST} characters")
        if "|" in text:
            raise FormulaError("it needs no (1|subject), which is added when people repeat")
        if "~" in text.lstrip().removeprefix("~"):
            raise FormulaError("it is only the right side, since every measure is fitted in turn")
        parser = _Parser(_TOKEN.findall(text.lstrip().removeprefix("~")))
        terms = parser.sum()
        parser.expect("")
        if not (terms := [term for term in terms if term]):
            raise FormulaError("it names no column")
        return cls(tuple(sorted(terms, key=len)))

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns that the formula reads, in their order."""
        return list(dict.fromkeys(factor.column for term in self.terms for factor in term))

    @property
    def categories(self) -> list[str]:
        """The names of the columns that the formula marks as categorical, with ``C()``."""
        return [each.column for term in self.terms for each in term if each.function == "C"]

    @property
    def transformed(self) -> list[str]:
        """The names of the columns that the formula wraps in any function."""
        return [each.column for term in self.terms for each in term if each.function]

    def with_main_effect(self, column: str) -> "Formula":
        """The formula with a column added as a term of its own, unless it is one already."""
        if any(len(term) == 1 and term[0].column == column for term in self.terms):
            return self
        return Formula(tuple(sorted([*self.terms, (Factor(column),)], key=len)))

    def __str__(self) -> str:
        return " + ".join(":".join(map(str, term)) for term in self.terms)


class _Parser:
    """A parser that turns a formula's tokens into terms, by recursive descent.

    In Wilkinson's notation, ``:`` binds tighter than ``*``, and that tighter than ``+``.
    """

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = ["", *tokens[::-1]]

    def sum(self) -> list[Term]:
        terms = self._product()
        while sign := self._take("+", "-"):
            other = self._product()
            if sign == "-" and () in other:
                raise FormulaError("the intercept cannot be left out")
            gone = set(map(frozenset, other))
            kept = [term for term in terms if frozenset(term) not in gone]
            terms = _distinct(terms + other) if sign == "+" else kept
        return terms

    def expect(self, token: str) -> None:
        if (found := self.tokens[-1]) != token:
            raise FormulaError(f"{found!r} is out of place" if found else f"a {token} is missing")
        if token:
            self.tokens.pop()

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self._take("*"):
            other = self._interaction()
            terms = _distinct([*terms, *other, *_crossed(terms, other)])
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._atom()
        while self._take(":"):
            terms = _distinct(list(_crossed(terms, self._atom())))
        return terms

    def _atom(self) -> list[Term]:
        if self._take("1"):
            return [()]
        if self._take("("):
            terms = self.sum()
            self.expect(")")
            return terms
        name = self._name()
        if not self._take("("):
            return [(Factor(name),)]
        if name not in FUNCTIONS:
            raise FormulaError(f"{name} is none of the functions {', '.join(FUNCTIONS)}")
        column = self._name()
        argument, greatest = FUNCTIONS[name]
        if greatest and self._take(*(("**", "^") if name == "I" else (",",))):
            if not (digits := self._take(*map(str, range(2, greatest + 1)))):
                raise FormulaError(f"{name} takes a whole number from 2 to {greatest}")
            argument = int(digits)
        elif name == "I":
            raise FormulaError("I takes a power, as in I(age ** 2)")
        self.expect(")")
        return [(Factor(column, name, argument),)]

    def _name(self) -> str:
        token = self.tokens[-1]
        if not re.fullmatch(r"`.+`|[^\W\d].*", token):
            raise FormulaError(f"{token!r} is no column's name" if token else "it ends too soon")
        return self.tokens.pop().strip("`")

    def _take(self, *tokens: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in tokens else ""


def _crossed(first: list[Term], second: list[Term]) -> Iterator[Term]:
    return (tuple(dict.fromkeys(one + other)) for one, other in product(first, second))


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > _MOST_TERMS:
        raise FormulaError(f"it has more than {_MOST_TERMS} terms")
    return list(found.values())
