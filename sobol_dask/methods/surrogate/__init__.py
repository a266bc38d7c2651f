"""A cross-fitted surrogate as a control variate.

`families` gives each input orthonormal functions, and `selection` picks a few hundred products of
them. `folds` fits one such expansion g for each fold of the samples, on the other folds. `control`
splits every index into the exact part of g and a sampled part of the residual, and `blending`
weighs the result against that of `auto`.
"""
