"""Each kind of problem, as the driver sees it."""
