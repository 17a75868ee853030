"""The services that reset, pause, solve and export."""

from __future__ import annotations

from concurrent import futures

import rclpy.task
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_srvs.srv import SetBool, Trigger

from dq_sync_ros.errors import FileError
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.ros.outputs.export import MapFolders


class Services:
    """A call is answered when the worker has done it, while the executor goes on taking edges."""

    def __init__(self, node: Node, fleet: Fleet) -> None:
        self._node, self._fleet = node, fleet
        self._problems, self._worker = fleet.problems, fleet.worker
        self._folders = MapFolders(fleet)
        self._pending: list[tuple[futures.Future, rclpy.task.Future]] = []
        group = ReentrantCallbackGroup()
        node.create_service(Trigger, "~/reset", self._reset, callback_group=group)
        node.create_service(Trigger, "~/solve", self._solve, callback_group=group)
        node.create_service(Trigger, "~/export", self._export, callback_group=group)
        node.create_service(SetBool, "~/pause", self._pause, callback_group=group)

    def answer_finished(self) -> None:
        """To be run by the executor now and then."""
        for job, waiter in [pair for pair in self._pending if pair[0].done()]:
            self._pending.remove((job, waiter))
            waiter.set_result(None)

    async def _reset(self, *_: object) -> Trigger.Response:
        self._fleet.forget()
        return await self._respond("The reset", self._worker.reset(), "The graph is empty.")

    async def _solve(self, *_: object) -> Trigger.Response:
        text = "Solved {0.frames} frames: cost {0.cost:.6g}, {0.rejected} edges rejected."
        return await self._respond("The solve", self._worker.solve_from_cold(), text)

    async def _export(self, *_: object) -> Trigger.Response:
        return await self._respond("The export", self._folders.start(), "{0}")

    def _pause(self, request: SetBool.Request, _: SetBool.Response) -> SetBool.Response:
        self._worker.pause(request.data)
        return SetBool.Response(success=True, message="Paused." if request.data else "Running.")

    async def _respond(self, task: str, job: futures.Future, text: str) -> Trigger.Response:
        """Wait for a job, whose result is formatted into `text`."""
        waiter = rclpy.task.Future(executor=self._node.executor)
        self._pending.append((job, waiter))
        await waiter
        if (error := job.exception()) is not None:
            if isinstance(error, FileError):
                self._node.get_logger().error(f"{task} failed: {error}")
            else:
                self._problems.fail(task, error)
            return Trigger.Response(success=False, message=f"{task} failed: {error}")
        return Trigger.Response(success=True, message=text.format(job.result()))
