"""One object for each choice of `variance`."""
