"""Private. From a model and a property to a native kernel, and the interpreter that defines what it must do."""
