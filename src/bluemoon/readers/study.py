"""A model file with its properties: what the rest of the program asks of the readers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike

from bluemoon.errors import InvalidInputError, Position, suggestion
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Type
from bluemoon.model.properties import Property
from bluemoon.readers.constants import Constants, check_names
from bluemoon.readers.prism.expressions import Translator
from bluemoon.readers.prism.parser import Excerpt, parse_statement
from bluemoon.readers.prism.properties import PropertyBuilder
from bluemoon.readers.prism.reader import PrismFile
from bluemoon.readers.prism.scope import Context, Scope
from bluemoon.readers.prism.statements import Statement, split_statements
from bluemoon.readers.text import Source, read_source


@dataclass(frozen=True)
class Instance:
    """The model under one choice of constants."""

    model: Model
    scope: Scope

    def property(self, statement: Statement) -> Property:
        return PropertyBuilder(statement, self.scope, self.model.kind).build()

    def number(self, option: str, text: str) -> Expr:
        """A numeric expression over the model's names, given in an option."""
        excerpt = Excerpt.whole(Source(option, text, numbered=False))
        return Translator(self.scope, Context(excerpt)).expression(parse_statement(excerpt), Type.REAL)


class Study:
    def __init__(self, model: str | PathLike[str], properties: str | PathLike[str] | None = None) -> None:
        self._name = str(model)
        self._file = PrismFile(read_source(model))
        statements = split_statements(read_source(properties)) if properties is not None else []
        self._definitions = [(parse_statement(s.excerpt), s.excerpt) for s in statements if s.is_definition]
        self._listed = [statement for statement in statements if not statement.is_definition]

    def select(self, wanted: Sequence[str]) -> list[Statement]:
        """The properties given by name or text; all that are listed if none is given."""
        chosen = [statement for text in wanted for statement in self._find(text)] if wanted else self._listed
        if not chosen:
            message = "there is no property to answer. Give one with -p 'P=? [ F condition ]', or a properties file."
            raise InvalidInputError(message, Position(self._name))
        return chosen

    def _find(self, text: str) -> list[Statement]:
        name = text.strip().strip('"')
        if named := [statement for statement in self._listed if statement.name == name]:
            return named
        if re.fullmatch(r"[\w.-]*", name):
            names = [statement.name for statement in self._listed if statement.name]
            hint = suggestion(name, names) or " Give its text, as in 'P=? [ F condition ]', or a properties file."
            raise InvalidInputError(f"there is no property named '{name}'.{hint}")
        return split_statements(Source("property", text, numbered=False))

    def instantiate(self, constants: Constants) -> Instance:
        scope = Scope(constants)
        self._file.declare(scope)
        for node, excerpt in self._definitions:
            scope.define(node, excerpt)
        check_names(constants, scope.constants, self._name)
        return Instance(self._file.build(scope), scope)
