from dataclasses import replace

from poses import ARC

from dq_sync_ros import Finding
from dq_sync_ros.fleet.outputs.health import OK, WARN


def test_findings_are_logged_once_and_a_lost_robot_is_a_warning_on_that_robot(rig):
    fleet = rig.start({"robots": ["r1"]})
    rig.drive("r1", ARC)
    solution = fleet.settle()
    lost, moved = Finding("lost", "r1", "r1 is lost"), Finding("moved", "tag", "tag has moved")

    def show(*findings):
        summary = replace(solution.summary, findings=findings)
        fleet.worker.solution = solution._replace(summary=summary)
        fleet.notices.follow(fleet.worker.solution)
        return {status.name: status for status in fleet.health.report()}

    show(lost, moved)
    report = show(lost, moved)
    assert report["robot r1"][1:3] == (WARN, "r1 is lost") and report["graph"].level == WARN
    assert report["graph"].values["finding, moved: tag"] == "tag has moved"
    assert show()["robot r1"].level == OK
    show(lost, moved)
    assert rig.log().splitlines() == ["r1 is lost", "tag has moved", "r1 is lost"]
    rig.clock.advance(31)
    assert show(moved)["graph"].level == OK
