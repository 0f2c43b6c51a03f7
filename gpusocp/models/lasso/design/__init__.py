"""The design matrix X and the target y, centred and weighted: dense, sparse or an operator."""
