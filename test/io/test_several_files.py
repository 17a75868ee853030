import pytest

from dq_sync_ros import Synchronizer

WEIGHTS = "1e4 0 0 1e4 0 1e4"


def chain(first, last, step=1):
    return "".join(f"EDGE_SE2 {k} {k + 1} {step} 0 0 {WEIGHTS}\n" for k in range(first, last))


def summary(graph):
    sync = Synchronizer()
    graph.add_to(sync)
    sync.solve()
    return sync.summary()


@pytest.mark.parametrize(("copies", "count"), [([2], 2), ([1, 1], 1), ([3, 2], 3), ([1, 3], 3)])
def test_a_repeated_line_counts_again_but_a_shared_one_does_not(read, copies, count):
    lines = "EDGE_SE2 0 5 1 0 0\nEDGE_SE2 0 5 1.1 0 0\nEDGE_PRIOR_SE2 0 1 2 0\n"
    found = summary(read(*(lines * k for k in copies)))
    assert (found.edges, found.priors) == (2 * count, count)


def test_a_quaternions_sign_makes_no_other_edge(read):
    one, other = (f"EDGE_SE3:QUAT 0 5 1 0 0 0 0 {q}\n" for q in ("0.6 0.8", "-0.6 -0.8"))
    assert summary(read(one, other)).edges == 1
    assert summary(read(one + other)).edges == 2


def test_a_closure_between_two_robots_consecutive_ids_is_judged(read):
    closures = "".join(f"EDGE_SE2 {k} {k + 5} 0 1 0 {WEIGHTS}\n" for k in range(4))
    graph = read(chain(0, 4), chain(5, 9), f"{closures}EDGE_SE2 4 5 7 7 2 {WEIGHTS}")
    found = summary(graph)
    assert (found.rejected, found.cost) == (1, pytest.approx(0, abs=1e-6))


def test_a_false_closure_beside_a_step_of_odometry_is_judged(read):
    closures = "".join(f"EDGE_SE2 {k} {k + 5} 5 0 0 {WEIGHTS}\n" for k in range(4))
    graph = read(f"EDGE_SE2 5 4 3 1 2 {WEIGHTS}\n{chain(0, 9)}{closures}")
    found = summary(graph)
    assert (found.rejected, found.cost) == (1, pytest.approx(0, abs=1e-6))


def test_robots_that_both_count_from_zero_get_a_warning(read):
    assert "different robots need different ids" in read(chain(0, 4), chain(0, 3, 2)).warnings[0]
    assert not read(chain(0, 4), chain(4, 8)).warnings


def test_formats_mix(read):
    graph = read("EDGE3 1 2 0 0 1 0 0 0", chain(0, 1))
    assert (graph.frames, graph.planar) == (["0", "1", "2"], False)
