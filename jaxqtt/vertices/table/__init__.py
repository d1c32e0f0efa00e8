"""The fast evaluator of a four-point function: `tabulation` builds a table, and `lookup` reads it.

A table holds each split's term at nodes in the coordinates of `chart`, and interpolates with local polynomials of order
6 to 12. K1 and K2 of the split are added in, so the full vertex costs no more per point than the core. Matsubara
frequencies near 0 are nodes themselves, which covers the anomalous term. Low-rank factors of a plane would need either
tables that grow with the grid, or points sorted by b.

If only a Keldysh grid is asked for, and it is coarser than the broadening, its own points near 0 are nodes too. Such a
table is smaller, and its nodes serve any γ. Up to R = 8, `compress` expands it onto the whole grid.

1. `preparation`, `planes`, `basis` and `curves` bring all spectra into one low-rank basis per statistics, and sample
   kernels and Σ on fine nodes. A plane of constant b is then a few large matrix products.
2. `nodes` chooses them on the host: from a scan, or for a traced function from the accuracy or from a neighbour.
3. `filling` is one differentiable function of the planes. It is compiled when traced. Otherwise NumPy runs the same
   code, in less time than a compiler would take for these nodes. For a family on an accelerator, `tiles` computes the
   planes there, and `padding` gives the tables one shape.
4. `verification` compares the table with the planes between the nodes, and the planes with the regrouped sum.

Keldysh planes are tried in single precision first. That works because the Hartree term is taken out of both q and Σ,
which removes most of the cancellation. `reduction` leaves them a fifth of their features. K1 and K2 cost little and
cancel more, so beside a core they keep finer bases. Terms that causality makes zero are skipped. A Matsubara table that
is real within its accuracy is stored as real.

Symmetry saves most of the work. Orders of operators that spin symmetry relates share one array of weights. If crossing
or conjugation takes every term to another one, to rounding, a split, its negative b or a whole component is copied from
another (`images`), with the same error. So the 16 components need 5 tables for upup, and 6 for updown.

For a ladder, `components` puts several side by side on shared nodes.

Tables are `kept` beside their estimator. All splits reach equally far, so a table serves every channel whose box holds
the peak that it was verified against. One that fails is refined. `traced` code cannot refine, so it warns; it also
replaces the regrouped sum, which compiles slowly, by the measured error of the kernels times 1000. `costs` estimates
when a table is cheaper than the sum, and the sums of earlier calls count toward that.
"""
