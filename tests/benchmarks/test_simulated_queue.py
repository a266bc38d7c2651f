import pytest

from benchmarks.simulated_queue import simulate


@pytest.mark.slow
def test_hour_long_runs_in_four_hour_jobs_waste_little_and_fail_none():
    found = simulate(16, spread=0.2)
    assert (found["done"], found["failed"]) == (128, 0)
    assert found["useful"] > 0.85
    assert abs(found["reported"] - found["useful"]) < 0.02
