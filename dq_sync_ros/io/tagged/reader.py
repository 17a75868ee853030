"""Sorts a file's lines into tables by their tags, and makes a graph of the tables."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping

from dq_sync_ros.io import notation
from dq_sync_ros.io.builder import Builder, Options
from dq_sync_ros.io.graph import PoseGraph, Up
from dq_sync_ros.io.source import Source, is_numeric, shown
from dq_sync_ros.io.tagged.tables import Context, Record, Table

OPENING = re.compile(
    r"(VERTEX|EDGE)_|(VERTEX|EDGE|PARAMS|EQUIV|FIX)[\w:]*\s+[-+]?\d"
    r"|(ODOMETRY|CONSTRAINT2|LANDMARK2?|POINT3|BR)(\s+\d+){2}\s+[-+.,]?\d",
    re.I,
)
"""A line that is no title."""

_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")
_NO_MEASUREMENT = ("VERTEX", "PARAM", "CAMERA", "SOLVE")  # how the tags of such lines begin
_FRAME_NAME = re.compile(r'# frame ([-0-9]{1,20}) (".+")', re.I)
_GRAVITY = re.compile(r"# gravity\s+(-?[0-9]{1,20})((?:\s+[-+.,e0-9]+){4})", re.I)
_MAX_UNKNOWN_TAGS = 20  # that get a warning of their own


class Reader:
    def __init__(self, source: Source, options: Options, records: Mapping[str, Record]) -> None:
        self.builder, self.tables = Builder(source), dict[str, Table]()
        self.context = Context(self.builder, notation.information_scale(options.information), {})
        self.context.poses.update(options.poses)
        self.context.points.update(options.points)
        self._records, self._unknown = records, set[str]()

    def gather(self, ignored: Collection[str] = ()) -> Reader:
        source, comments, started = self.builder.source, list[str](), False
        for line, text in source.lines(comments):
            first, *fields = text.split()
            tag = first.upper()
            started = started or bool(OPENING.match(text)) or is_numeric([first, *fields])
            if not started:
                self.builder.note("skipped {} of title", line)
            elif tag in self._records:
                if tag not in self.tables:
                    self.tables[tag] = Table(tag, self._records[tag], self.context)
                self.take(self.tables[tag], line, fields)
            elif not _TAG.fullmatch(tag):
                raise source.error(f"the line begins with {shown(first)}, which is no tag", line)
            elif tag not in ignored:
                self._skip(tag, line)
        self.context.names.update(_frame_names(comments))
        for match in filter(None, map(_GRAVITY.fullmatch, comments)):
            *up, sigma = source.numbers(match[2].split(), 0)
            self.builder.gravity.append(Up(self.context.name(int(match[1]), False), up, sigma))
        return self

    def take(self, table: Table, line: int, fields: list[str]) -> None:
        for values in [[key] for key in fields] if table.tag == "FIX" and fields else [fields]:
            table.append(line, values)

    def build(self) -> PoseGraph:
        self._tell_points_from_poses()
        for table in (self.tables[tag] for tag in self._records if tag in self.tables):
            table.record.use(table)
            if len(table.uninformed) < len(table.lines):  # as when a file is cut short
                for line in table.uninformed:
                    what = "took identity for {} with no information, unlike the rest"
                    self.builder.note(what, line)
        return self.builder.build()

    def _skip(self, tag: str, line: int) -> None:
        if len(self._unknown) < _MAX_UNKNOWN_TAGS:
            self._unknown.add(tag)
        kind = f"the unsupported tag {tag}" if tag in self._unknown else "other unsupported tags"
        count = self.builder.note if tag.startswith(_NO_MEASUREMENT) else self.builder.skip
        count(f"skipped {{}} with {kind}", line)

    def _tell_points_from_poses(self) -> None:
        """An id that could be either is a point if it is declared one, or is only ever seen."""
        context, seen, seeing = self.context, set[int](), set[int]()
        for table in self.tables.values():
            found = {"p": context.poses, "l": context.points}
            for column, role in enumerate(table.record.ids):
                if role in found:
                    found[role].update(table.ids(column))
            if table.record.ids.startswith("ee"):
                seeing.update(table.ids(0))
                seen.update(table.ids(1))
        context.points |= seen - seeing - context.poses


def _frame_names(comments: list[str]) -> dict[int, str]:
    """The names that `write_g2o` recorded for ids."""
    found = {}
    for match in filter(None, map(_FRAME_NAME.fullmatch, comments)):
        try:
            found[int(match[1])] = json.loads(match[2])
        except ValueError:
            continue  # somebody else's comment
    return found
