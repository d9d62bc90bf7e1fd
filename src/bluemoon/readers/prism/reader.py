"""A PRISM model file, parsed once and instantiated for each choice of constants."""

from __future__ import annotations

import re

from bluemoon.errors import UnsupportedError
from bluemoon.model.automata import Model
from bluemoon.model.expression import Type
from bluemoon.readers.prism.expressions import Translator
from bluemoon.readers.prism.modules import ModelBuilder, children
from bluemoon.readers.prism.parser import Excerpt, blank_comments, parse_model
from bluemoon.readers.prism.scope import Context, Scope
from bluemoon.readers.text import Source

_OTHER_KINDS = re.compile(r"^\s*(pta|sta|pomdp|popta|smg|csg|tptg|lts|ma|ctmdp|idtmc|imdp|ipomdp)\b(?!\s*[:'=])", re.M)


class PrismFile:
    def __init__(self, source: Source) -> None:
        self._excerpt = Excerpt.whole(source)
        if found := _OTHER_KINDS.match(blank_comments(source.text)):
            line = source.text.count("\n", 0, found.start(1)) + 1
            message = f"the model type '{found[1]}' is not supported. Supported: dtmc, ctmc, mdp."
            raise UnsupportedError(message, source.position(line, 0))
        self._tree = parse_model(self._excerpt)

    def declare(self, scope: Scope) -> None:
        for node in children(self._tree, "constant", "formula", "label"):
            scope.define(node, self._excerpt)

    def build(self, scope: Scope) -> Model:
        model = ModelBuilder(self._tree, self._excerpt, scope).build()
        scope.built_in_labels = {"init": model.is_initial, "deadlock": model.deadlock}
        # A mistake in a part that this question does not use is still a mistake in the file.
        translator = Translator(scope, Context(self._excerpt))
        for definition in (*scope.formulas.values(), *scope.labels.values()):
            if definition.excerpt is self._excerpt:
                translator.definition(definition)
        for structure in children(self._tree, "rewards"):
            for item in structure.children[1:]:
                translator.expression(item.children[-2], Type.BOOL)
                translator.expression(item.children[-1], Type.REAL)
        return model
