"""Files as other tools really write them, through the command line."""

import pytest

from dq_sync_ros.io import read_poses

SCENES = ["office1", "office2", "livingroom1", "livingroom2", "redkitchen", "hotel3"]


@pytest.mark.parametrize(
    ("name", "counts", "warnings"),
    [
        ("hdl_graph_slam_gps.g2o", (666, 727, 665), 0),
        ("lidarslam_navigator.g2o", (87, 410, 1), 0),
        ("mcaps_se3_prior.g2o", (559, 4963, 1118), 0),
        ("open3d_global_registration.json", (2, 1, 0), 0),
        ("sc_dlo_no_information.g2o", (292, 392, 0), 0),
        ("se2_landmarks_no_information.g2o", (1085, 1084, 0), 0),
        ("toro2d_w100_equiv.graph", (100, 340, 0), 0),
        ("toro3d_sphere_smallnoise.graph", (2200, 8647, 0), 0),
    ],
)
def test_dialects(dq_sync, shared_data, name, counts, warnings):
    flags = "--no-robust", "--json"
    report = dq_sync("solve", shared_data / "dialects" / name, "-o", "out.g2o", *flags).report
    assert (report["frames"], report["edges"], report["priors"]) == counts
    assert len(report["warnings"]) == warnings
    assert report["cost_after"] < min(report["cost_before"] + 1e-9, report["edges"])
    again = dq_sync("solve", "out.g2o", *flags).report
    assert (again["frames"], again["edges"], again["priors"]) == counts
    assert again["cost_after"] == pytest.approx(report["cost_after"], rel=0.01, abs=1e-9)


def test_open3ds_own_poses_fit_its_edge_as_we_read_it(dq_sync, shared_data):
    path = shared_data / "dialects" / "open3d_global_registration.json"
    assert dq_sync("evaluate", path, "--json").report["graph"]["error_t"] < 1e-12


@pytest.mark.parametrize("scene", SCENES)
def test_exact_3dmatch_edges_are_met(dq_sync, shared_data, scene):
    log = shared_data / "3dmatch" / scene / "gt.log"
    assert dq_sync("solve", log, "-o", "poses.log", "--json").report["rejected"] == 0
    errors = dq_sync("evaluate", "poses.log", "--graph", log, "--json").report["graph"]
    assert max(errors["error_r"], errors["error_t"]) < 1e-4


@pytest.mark.parametrize(
    "names", [["outliers"], ["robot1", "robot2", "interrobot_loop_closures_outliers"]]
)
def test_csails_false_closures_are_all_rejected(dq_sync, shared_data, names):
    files = [shared_data / "multirobot" / "csail" / f"CSAIL_{name}.g2o" for name in names]
    report = dq_sync("solve", *files, "--json").report
    assert (report["components"], report["rejected"]) == (1, 250)
    assert report["cost_after"] < 50


def test_the_order_of_lines_changes_nothing(dq_sync, shared_data):
    for name in ("ordered.g2o", "unordered.g2o"):
        dq_sync("solve", shared_data / "multirobot" / "kimera" / name, "-o", name, "--no-robust")
    assert read_poses("ordered.g2o").xyz == pytest.approx(read_poses("unordered.g2o").xyz, abs=1e-3)


def test_position_error_is_the_scorers(dq_sync, shared_data):
    dq_sync("solve", shared_data / "graphs" / "kitti_00.g2o", "-o", "out.g2o", "--no-robust")
    truth = shared_data / "truth" / "kitti_00.txt"
    found = dq_sync("evaluate", "out.g2o", "--truth", truth, "--json").report["truth"]
    assert found["position_rms"] == pytest.approx(2.034, abs=0.005)
