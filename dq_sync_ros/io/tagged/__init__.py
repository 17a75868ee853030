"""Reads g2o and TORO files, which differ only in their tags, and which some writers mix."""

from __future__ import annotations

import json
import re

from dq_sync_ros.io import notation
from dq_sync_ros.io.builder import Builder, Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.source import Source, is_numeric, shown
from dq_sync_ros.io.tagged import g2o, toro
from dq_sync_ros.io.tagged.tables import Context, Table

NAME = "g2o, TORO"

_RECORDS = g2o.RECORDS | toro.RECORDS
_RECORD = re.compile(r"(VERTEX|EDGE|PARAMS|EQUIV|FIX)[\w:]*\s+[-+]?\d|(VERTEX|EDGE)_", re.I)
_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")
_FRAME_NAME = re.compile(r'# frame ([-0-9]{1,20}) (".+")', re.I)
_MAX_UNKNOWN_TAGS = 20  # that get a warning of their own


def recognises(source: Source) -> bool:
    return any(_RECORD.match(line) for line in source.opening)


def read(source: Source, options: Options) -> PoseGraph:
    builder, comments = Builder(source), list[str]()
    tables = _gather(builder, comments)
    scale = notation.information_scale(options.information)
    context = Context(builder, scale, _frame_names(comments))
    for table in (tables[tag] for tag in _RECORDS if tag in tables):
        table.record.use(table, context)
        if len(table.uninformed) < len(table.lines):  # as when a file is cut short
            for line in table.uninformed:
                builder.note("took identity for {} with no information, unlike the rest", line)
    return builder.build()


def _gather(builder: Builder, comments: list[str]) -> dict[str, Table]:
    source, tables, unknown, started = builder.source, dict[str, Table](), set[str](), False
    for line, text in source.lines(comments):
        first, *fields = text.split()
        tag = first.upper()
        started = started or bool(_RECORD.match(text)) or is_numeric([first, *fields])
        if not started:
            builder.note("skipped {} of title", line)
        elif tag in _RECORDS:
            if tag not in tables:
                tables[tag] = Table(tag, _RECORDS[tag])
            for values in [[key] for key in fields] if tag == "FIX" and fields else [fields]:
                tables[tag].append(source, line, values)
        elif _TAG.fullmatch(tag):
            if len(unknown) < _MAX_UNKNOWN_TAGS:
                unknown.add(tag)
            kind = f"the unsupported tag {tag}" if tag in unknown else "other unsupported tags"
            builder.note(f"skipped {{}} with {kind}", line)
        else:
            raise source.error(f"the line begins with {shown(first)}, which is no tag", line)
    return tables


def _frame_names(comments: list[str]) -> dict[int, str]:
    """The names that `write_g2o` recorded for ids."""
    found = {}
    for match in filter(None, map(_FRAME_NAME.fullmatch, comments)):
        try:
            found[int(match[1])] = json.loads(match[2])
        except ValueError:
            continue  # somebody else's comment
    return found
