"""The runs of the conic algorithm that one solve may need.

A *run* presolves a problem and iterates on it until it converges, finds a certificate of infeasibility, or stalls. Most
solves are one run. The others restart, in loops that nest in this order:

- `driver` starts a solve, handles a stop, and returns the outcome in the caller's terms.
- `feasibility` follows a failure by testing the primal and the dual constraints on their own.
- `origin` solves again from another origin where large offsets may have spoilt the answer.
- `large_bounds` solves without bounds that are far beyond all other data, and restores those that turn out to matter.
- `rescale` repeats a failed run with a scaling taken from its iterates.
- `runner` makes one run, which `stalls` may end early.

`variants` describes the problems that these pass down, and `outcome` what they pass back.
"""
