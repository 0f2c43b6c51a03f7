"""The Lasso on one working set, solved by polishing and as a cone program."""
