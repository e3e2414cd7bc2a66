"""Parses the text of a formula into a tree. Nothing here reaches `eval`."""

from __future__ import annotations

import re
from collections.abc import Callable

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import FUNCTIONS, Expression, ExpressionError, Operation
from rmpc_ros.problem.reading.entry import DECIMAL_COMMA

NAME = r"[^\W\d]\w*"

_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | {"\u00f7": "/", "\u221e": "inf", "\u00b2": "^2", "\u00b3": "^3"}
)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?i:inf|nan)\b"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|\S)")


def plain_signs(text: str) -> str:
    """Replace the typographic signs that come with text pasted from a paper."""
    return text.translate(_PASTED)


def parse(text: str) -> Expression:
    """Read numbers, names, + - * /, ^ or ** for a power, brackets and `FUNCTIONS`."""
    if len(text) > capacity.EXPRESSION_CHARACTERS:
        raise ExpressionError(f"expected at most {capacity.EXPRESSION_CHARACTERS} characters")
    if re.search(r"\d,\d", text):
        raise ExpressionError(DECIMAL_COMMA)
    return _Parser(plain_signs(text)).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        found = [(str(match.lastgroup), match.group()) for match in _TOKEN.finditer(text)]
        self._tokens = [("end", ""), *reversed(found)]

    def whole(self) -> Expression:
        tree = self._sum(0)
        if len(self._tokens) > 1:
            raise self._unexpected("an operator (+ - * / ^)")
        return tree

    def _unexpected(self, expected: str) -> ExpressionError:
        kind, text = self._tokens[-1]
        return ExpressionError(
            f"expected {expected}, found {'the end' if kind == 'end' else quote(text)}"
        )

    def _take(self, *signs: str) -> str:
        return self._tokens.pop()[1] if self._tokens[-1][1] in signs else ""

    def _sum(self, depth: int) -> Expression:
        tree = self._product(depth)
        while sign := self._take("+", "-"):
            tree = Operation(sign, (tree, self._product(depth)))
        return tree

    def _product(self, depth: int) -> Expression:
        tree = self._signed(self._power, depth)
        while sign := self._take("*", "/"):
            tree = Operation(sign, (tree, self._signed(self._power, depth)))
        return tree

    def _signed(self, operand: Callable[[int], Expression], depth: int) -> Expression:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        return Operation("*", (-1.0, operand(depth))) if negative else operand(depth)

    def _power(self, depth: int) -> Expression:
        tree = self._atom(depth)
        if self._take("^", "**"):
            tree = Operation("^", (tree, self._signed(self._atom, depth)))
            if self._take("^", "**"):  # MATLAB groups a^b^c from the left, Python from the right
                raise ExpressionError("a^b^c is ambiguous; expected (a^b)^c or a^(b^c)")
        return tree

    def _atom(self, depth: int) -> Expression:
        kind, text = self._tokens[-1]
        if kind == "number":
            self._tokens.pop()
            return float(text[1:] if text[1:].isalpha() else text)
        if kind == "name":
            self._tokens.pop()
            if not self._take("("):
                return text
            if text not in FUNCTIONS:
                raise ExpressionError(f"unknown function {quote(text)}; {suggest(text, FUNCTIONS)}")
            return Operation(text, (self._bracketed(depth),))
        if self._take("("):
            return self._bracketed(depth)
        raise self._unexpected("a number or a parameter")

    def _bracketed(self, depth: int) -> Expression:
        if depth >= capacity.EXPRESSION_DEPTH:
            raise ExpressionError(f"expected at most {capacity.EXPRESSION_DEPTH} nested brackets")
        tree = self._sum(depth + 1)
        if not self._take(")"):
            raise self._unexpected("')'")
        return tree
