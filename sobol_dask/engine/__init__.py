"""Stream labelled outputs through dask: usable samples, weights, tiles, trees and writing.

The engine knows no Sobol index, no arm's name and no store.
"""
