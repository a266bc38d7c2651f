import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sobol_dask.methods.pick_freeze.terms import Program, Term, total


@given(
    st.lists(
        st.tuples(st.sampled_from("+-*/t"), *[st.integers(0, 99)] * 3), min_size=3, max_size=12
    )
)
def test_a_program_computes_what_numpy_does_though_it_reuses_memory(steps):
    terms, values = [Term(), Term()], list(np.random.default_rng(0).uniform(-1, 1, (2, 5)))
    for sign, *picks in steps:
        for known, add in ((terms, total), (values, sum)):
            x, y, z = (known[pick % len(known)] for pick in picks)
            known.append(
                {"+": x + y, "-": x - y, "*": x * y, "/": x / 4, "t": add([x, y, z])}[sign]
            )
    program = Program.of(terms[:2], [terms[-1], terms[-3]])
    work = np.full((2 + program.scratch, 5), np.nan)
    program.run([*values[:2], *work])
    np.testing.assert_array_equal(work[:2], [values[-1], values[-3]])
