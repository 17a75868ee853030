"""What a bag holds, whatever its container."""

from __future__ import annotations

from typing import NamedTuple


class Topic(NamedTuple):
    name: str  # with a leading slash
    type: str  # as ROS 2 writes it: nav_msgs/msg/Odometry
    encoding: str  # cdr, or ros1
    definition: str  # the type's .msg or IDL text, if the bag has it
    messages: int = 0

    @classmethod
    def of(cls, name: str, kind: str, encoding: str, definition: str, messages: int = 0) -> Topic:
        package, *_, leaf = kind.split("/") if "/" in kind else ("", kind)
        kind = f"{package}/msg/{leaf}".replace("tf/msg/tfMessage", "tf2_msgs/msg/TFMessage")
        return cls("/" + name.strip("/"), kind, encoding, definition, messages)


class Message(NamedTuple):
    topic: Topic
    time: int  # of its arrival, in nanoseconds
    data: bytes
