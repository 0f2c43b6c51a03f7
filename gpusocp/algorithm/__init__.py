"""The conic algorithm, written once against an array namespace and the kernels of a back end.

"The paper" is Liang, Sun and Toh, *An Inexact Augmented Lagrangian Method for Second-order Cone Programming with
Applications*. Its A is the transpose of ours, its x₂ is our x, its x₁ our z, and its c our b.

- `saddle` states the one problem that is solved, and `driver` puts the phases of a run in order.
- `alm` is the augmented Lagrangian method. Its parts are `subproblem`, `newton`, `line_search`, `penalty`,
  `inexactness`, `inner_tolerance`, `anderson` and `ray_search`.
- `interior` is the interior phase that may precede it, with `embedding` and `regularisation`.
- `monitor` ends a run, by the tests of `termination` and `certificates`. `stopping` handles limits and interruptions,
  and `log` keeps the history.
- `linearised` has the optimality conditions linearised at a solution, for gradients and for polishing.
- `working_set` solves a model with very many constraints through a small set of them.
"""
