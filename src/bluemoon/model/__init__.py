"""Private. The frozen, typed form that every reader produces: expressions, automata, properties."""
