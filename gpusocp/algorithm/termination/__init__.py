"""The termination check: its criteria, the residuals that they need, and the best iterate so far."""
