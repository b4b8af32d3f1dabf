"""The driver, which knows no kind of problem."""
