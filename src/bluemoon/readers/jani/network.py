"""A JANI document to a network of automata."""

from __future__ import annotations

from collections import ChainMap, Counter
from collections.abc import Mapping
from dataclasses import replace

from bluemoon.errors import InvalidInputError
from bluemoon.model import operators as op
from bluemoon.model.automata import Automaton, Kind, Model, Synchronisation
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.model.initial import single_state
from bluemoon.model.prologue import with_prologue
from bluemoon.readers.constants import Constants as Given
from bluemoon.readers.jani.arrays import Term
from bluemoon.readers.jani.automata import AutomatonInstance, SharedEdges
from bluemoon.readers.jani.declarations import Constants, Variables
from bluemoon.readers.jani.document import Json

_KINDS = {kind.value: kind for kind in Kind} | {"ta": Kind.PTA, "lts": Kind.MDP}


class AutomataNetwork:
    def __init__(self, document: Json, given: Given) -> None:
        if document["jani-version"].of_kind(int) != 1:
            raise document["jani-version"].unsupported("a JANI version other than 1")
        if document["type"].text not in _KINDS:
            raise document["type"].unsupported(f"the model type '{document['type'].text}'")
        kind, variables, self.constants = _KINDS[document["type"].text], Variables(), Constants(document, given)
        outer = self.constants.translator
        self.globals = variables.declare(document, "", replace(outer, may_sample=True))
        names: Mapping[str, Term] = ChainMap(self.globals, self.constants)  # type: ignore[arg-type]
        self.translator = replace(outer, names=names)
        instances, restrictions = self._instances(document, variables)
        if variables.clocks and not kind.has_clocks:
            raise document["type"].invalid(f"a {kind.value} cannot have clocks. Make it a pta or an sta.")
        self.locals = [instance.own for instance in instances]
        # What each transient variable is in a state.
        self.in_state = _state_values(instances, variables.transients)
        shared = SharedEdges()
        automata = [instance.build(kind, self.in_state, shared) for instance in instances]
        fixed = {variable: value for variable, value in variables.initial.items() if variable not in variables.free}
        place = (document.get("restrict-initial") or document.get("variables") or document).position
        initial = variables.initial | single_state(op.and_(*restrictions), variables.free, fixed, place)
        syncs = _synchronisations(document["system"], automata)
        model = Model(kind, initial, tuple(automata), syncs, tuple(variables.clocks), variables.transients)
        self.model = with_prologue(model, variables.draws)

    def _instances(self, document: Json, variables: Variables) -> tuple[list[AutomatonInstance], list[Expr]]:
        declared, elements = document.by_name("automata"), document["system"].each("elements")
        names = [element["automaton"].among(declared, "automaton") for element in elements]
        instances, seen, uses = [], Counter[str](), Counter(names)
        restrictions = [self.translator.wrapped(document, "restrict-initial", Type.BOOL, op.TRUE)]
        sizes = {name: declared[name].size for name in uses}
        for name, element in zip(names, elements, strict=True):
            seen[name] += 1
            self.translator.spend(sizes[name], element)
            own_name = name if uses[name] == 1 else f"{name}#{seen[name]}"
            instances.append(AutomatonInstance(own_name, declared[name], element, self.translator, variables))
            restrictions.append(
                instances[-1].translator.wrapped(declared[name], "restrict-initial", Type.BOOL, op.TRUE)
            )
        return instances, restrictions


def _state_values(instances: list[AutomatonInstance], transients: Mapping[Variable, Expr]) -> dict[Variable, Expr]:
    values = dict(transients)
    for instance in instances:
        where: dict[tuple[Variable, Expr], list[Expr]] = {}
        for here, assignment in instance.transient_values():
            if assignment.variable not in transients:
                raise InvalidInputError(f"'{assignment.variable.name}' is not transient.", assignment.position)
            where.setdefault((assignment.variable, assignment.value), []).append(here)
        for (variable, value), conditions in where.items():
            values[variable] = op.ite(op.or_(*conditions), op.substitution(transients)(value), values[variable])
    return values


def _synchronisations(system: Json, automata: list[Automaton]) -> tuple[Synchronisation, ...]:
    if len(automata) == 1 and not system.each("syncs"):
        actions = dict.fromkeys(edge.action for edge in automata[0].edges)
        return tuple(Synchronisation(((automata[0], action),), action) for action in actions if action is not None)
    found = []
    for sync in system.each("syncs"):
        entries, result = sync.each("synchronise"), sync.get("result")
        if len(entries) != len(automata) or all(entry.value is None for entry in entries):
            raise sync.invalid(f"a vector needs {len(automata)} entries, one for each element, and not all null.")
        pairs = zip(automata, entries, strict=True)
        participants = tuple((automaton, entry.text) for automaton, entry in pairs if entry.value is not None)
        found.append(Synchronisation(participants, result.text if result else None))
    return tuple(found)
