"""Methods for a function of independent standard normal variables, which spend few calls of it."""
