"""The statistics, in NumPy alone.

`formulas` states each estimator as ratios of means of terms. `sums` adds those terms up a tile at
a time (chunk and combine), and `ratios` turns the sums into indices and influences (finalize).

Nothing is imported here, so that a model's process can load one module without the others.
"""
