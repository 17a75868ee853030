"""From a bag's bytes to CDR, and from CDR to objects, by the definitions that the bag holds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from dq_sync_ros.errors import InputError
from dq_sync_ros.io.bag.messages import Message, Topic
from dq_sync_ros.io.extras import require

ENCODINGS = ("cdr", "ros1")

_IDL_HEADING = re.compile(r"^=+\nIDL: .*\n", re.M)


class Decoder:
    """Raises InputError for a message that does not fit its type."""

    def __init__(self, topics: Iterable[Topic]) -> None:
        self._definitions = {topic.type: topic.definition for topic in topics}
        self._library = require("rosbags.typesys", "bags")

    def cdr(self, message: Message) -> bytes:
        if message.topic.encoding == "cdr":
            return message.data
        return bytes(self._run("ros1_to_cdr", message.data, message.topic.type))

    def deserialize(self, data: bytes, kind: str) -> Any:
        return self._run("deserialize_cdr", data, kind)

    @cached_property
    def _types(self) -> Any:
        return self._library.get_typestore(self._library.Stores.ROS2_JAZZY)

    def _run(self, method: str, data: bytes, kind: str) -> Any:
        if kind not in self._types.types and not self._definitions[kind]:
            advice = "`ros2 bag convert` to MCAP adds it"
            raise InputError(f"the bag lacks the definition of {kind}; {advice}", "unknown type")
        try:
            if kind not in self._types.types:
                self._define(kind, self._definitions[kind])
            return getattr(self._types, method)(data, kind)
        except Exception as error:  # the library raises whatever its parsing runs into
            raise InputError(f"it is no {kind}: {error}", "malformed message") from None

    def _define(self, kind: str, text: str) -> None:
        """The standard types stay ROS 2's, such as a header, which has a field more in ROS 1."""
        if parts := _IDL_HEADING.split(text)[1:]:
            found = [self._library.get_types_from_idl(part) for part in parts]
        else:
            found = [self._library.get_types_from_msg(text, kind)]
        known = self._types.types
        self._types.register({k: v for types in found for k, v in types.items() if k not in known})
