"""Indices by way of a cross-fitted surrogate, from plain runs or from any arms that exist.

`inputs` and `families` give each input orthonormal functions. On those, `folds` fits a surrogate g
for each fold of the samples, from the other folds: a blend of a sparse `chaos` and a Gaussian
`process`. `projections` and `conditional` project g as each index asks, for independent and for
dependent inputs. `control` adds what the residual shows, and `bracket` bounds what it cannot show.
`driver`, `first_read` and `later_reads` are the dask plan, and `passes` are its tasks.
"""
