"""Indices from the arms alone.

`formulas` states each estimator as ratios of means of terms. `sums` adds those terms up a tile at
a time, `ratios` turns the sums into indices and influences, and `reduction` is the dask plan.
"""
