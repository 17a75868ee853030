import os


def pytest_generate_tests(metafunc):
    """A test that takes a `seed` and names none gets three, or as many as DQ_SYNC_SEEDS says."""
    named = any("seed" in mark.args[0] for mark in metafunc.definition.iter_markers("parametrize"))
    if "seed" in metafunc.fixturenames and not named:
        metafunc.parametrize("seed", range(int(os.environ.get("DQ_SYNC_SEEDS", "3"))))
