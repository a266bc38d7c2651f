"""Values that are drawn together and share one index: a `Joint`, or an array as one input.

Each value is a *member* among the design's inputs, with a code for each of its numbers. Their
`Law` turns as many unit coordinates into those codes. A law is a small JSON record and, apart from
it, a file of arrays, such as a posterior's rows; neither holds a pickle.
"""

from sobol_dask.design.joint.defining import Joint, define
from sobol_dask.design.joint.law import Law

__all__ = ["Joint", "Law", "define"]
