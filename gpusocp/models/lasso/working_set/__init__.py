"""The Lasso's outer loop: which groups of features are in the working set, and how they are stored."""
