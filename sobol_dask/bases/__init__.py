"""Outputs as coefficients on a basis: after the runs (`api`), or as they are made (`projected`).

Nothing is imported here, so that a model's process can load `projected` without the rest.
"""
