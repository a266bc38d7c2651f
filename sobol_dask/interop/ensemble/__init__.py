"""Runs that were made elsewhere with no design, and the law of their inputs.

`files` and `rows` read them. `marginals` places each value in its input's distribution,
`dependence` finds the inputs that do not vary independently, and `laws` puts the two together.
"""
