"""Private. The PRISM modelling and property languages."""
