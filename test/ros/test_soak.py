"""Short runs of the soak and latency benchmarks, judged by their counts and never their times."""

import pytest


@pytest.fixture
def benchmark(run_benchmark):
    """Runs one, and returns its table's rows."""

    def run(*arguments):
        out = run_benchmark(*arguments)
        lines = [line.strip("| ").split(" | ") for line in out.splitlines() if line[:2] == "| "]
        return [dict(zip(lines[0], line, strict=True)) for line in lines[1:]]

    return run


def test_no_edge_that_has_shown_on_tf_is_lost_to_sigkill(benchmark):
    (row,) = benchmark("soak", "--only", "kills", "--kills", 3, "--rate", 500)
    assert row["Of those, lost"] == "0" and row["Edges shown on TF"] != "0"
    assert float(row["Largest change of map -> odom, m or rad"]) < 1e-3


def test_a_robot_resumes_a_large_database_where_it_was(benchmark):
    rows = benchmark("soak", "--only", "resume", "--keyframes", 4000, "--false", 0)
    assert [float(row["Change of map -> odom, m or rad"]) < 1e-3 for row in rows] == [True] * 2


def test_a_burst_beyond_the_middlewares_buffers_all_arrives(benchmark):
    (row,) = benchmark("soak", "--only", "burst", "--burst", 15_000)
    assert row["Arrived"] == "15,000"


def test_a_flood_all_arrives(benchmark):
    (row,) = benchmark("soak", "--only", "flood", "--seconds", 3, "--head-start", 1000)
    assert row["Edges at the end"] == "7,000"


def test_each_closures_correction_is_heard(benchmark):
    rows = benchmark("latency", "--poses", 200, "--closures", 5, "--pause", 0.05)
    assert [row["Closures corrected"] for row in rows] == ["5 of 5"] * 2
