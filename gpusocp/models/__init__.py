"""The applications: each builds operators for the one core."""
