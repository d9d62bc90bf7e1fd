"""Random initial values, as a first step. That step can then be tilted and split like any other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bluemoon.model import operators as op
from bluemoon.model.automata import Assignment, Automaton, Destination, Edge, Model, Synchronisation
from bluemoon.model.expression import Type, Variable


def with_prologue(model: Model, draws: Sequence[Assignment]) -> Model:
    if not draws:
        return model
    begun, position = Variable("(begun)", Type.BOOL), draws[0].position
    first = Edge(
        None, op.not_(begun), None, (Destination(op.ONE, (*draws, Assignment(begun, op.TRUE, position))),), position
    )
    held_back = {
        automaton: replace(automaton, edges=tuple(replace(e, guard=op.and_(begun, e.guard)) for e in automaton.edges))
        for automaton in model.automata
    }
    return replace(
        model,
        initial={**model.initial, begun: op.FALSE},
        automata=(*held_back.values(), Automaton("(start)", (begun,), (first,), position)),
        synchronisations=tuple(
            Synchronisation(tuple((held_back[each], action) for each, action in sync.participants), sync.result)
            for sync in model.synchronisations
        ),
        prologue=first,
    )
