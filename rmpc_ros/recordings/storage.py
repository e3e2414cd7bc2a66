"""Opens a bag, and decodes only the topics that are asked for.

A recording of a whole robot holds definitions that rosbags cannot parse, such as those of service
events. Its `AnyReader` parses them all on opening, so this uses the readers beneath that.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rmpc_ros.recordings.track import Record

_ENCODINGS = ("ros2msg", "ros2idl")
_IDL_SEPARATOR = "=" * 80 + "\nIDL: "


@contextmanager
def open_bag(path: str) -> Iterator[Any]:
    """A reader, whose `connections` have a `topic` and a `msgtype`. Errors name the bag."""
    try:
        import rosbags.rosbag2  # noqa: F401
    except ImportError:
        raise ImportError("reading a bag needs rosbags: pip install rosbags") from None
    os.stat(path)
    try:
        with _reader(Path(path)) as reader:
            yield reader
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # each storage format and decoder has errors of its own
        raise ValueError(f"{path}: cannot be read as a bag: {error}") from None


def read_records(reader: Any, names: Mapping[str, str]) -> Iterator[Record]:
    """The messages on the topics that are keys of `names`, each under its topic's value there."""
    wanted = [connection for connection in reader.connections if connection.topic in names]
    ros1 = reader.path.suffix == ".bag"
    decoders = {connection.id: _decoder(connection, ros1) for connection in wanted}
    if wanted:  # to rosbags, no connections means all
        for connection, time, data in reader.messages(connections=wanted):
            yield names[connection.topic], time, decoders[connection.id](data)


def _decoder(connection: Any, ros1: bool) -> Callable[[bytes], Any]:
    kind = connection.msgtype
    try:
        store = _types(connection, ros1)
    except Exception as error:  # the parser has errors of its own
        cause = str(error).partition("\n")[0].rstrip(":")
        raise ValueError(
            f"the definition of {kind} on {connection.topic} is of no use: {cause}"
        ) from None
    deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr

    def decode(data: bytes) -> Any:
        try:
            return deserialize(data, kind)
        except Exception:
            if len(data) < 8:
                raise
            return deserialize(data[:-4], kind)  # rclpy pads a message that ends in an empty array

    return decode


def _types(connection: Any, ros1: bool) -> Any:
    """The types that a topic was recorded with, or the standard ones if the bag does not say."""
    from rosbags.interfaces import MessageDefinitionFormat
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    kind, definition = connection.msgtype, connection.msgdef
    standard = get_typestore(Stores.LATEST)
    if definition.format is MessageDefinitionFormat.NONE or not definition.data:
        if kind not in standard.types:
            raise ValueError("the bag has none, and it is no standard type")
        return standard
    if definition.format is MessageDefinitionFormat.MSG:
        types = get_types_from_msg(definition.data, kind)
    else:
        files = [part.partition("\n")[2] for part in definition.data.split(_IDL_SEPARATOR)[1:]]
        types = {}
        for text in files or [definition.data]:
            types |= get_types_from_idl(text)
    store = get_typestore(Stores.EMPTY)
    store.register(standard.fielddefs | types)  # a definition may leave out what it refers to
    digest = store.generate_msgdef(kind)[1] if ros1 else store.hash_rihs01(kind)
    if connection.digest and connection.digest != digest:
        raise ValueError("it does not match its recorded hash")
    return store


def _reader(path: Path) -> Any:
    """One of rosbags' readers, to which a definition in an unknown language counts as absent.

    rosbag2 gives the language as "unknown" for the feedback of an action, and rosbags would refuse
    the whole bag for that.
    """
    import apsw
    from rosbags import rosbag1, rosbag2
    from rosbags.rosbag2.reader import DirectoryReader
    from rosbags.rosbag2.storage_mcap import McapReader
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    class Mcap(McapReader):
        def open(self) -> None:
            self.schemas = _Schemas()
            super().open()

    class Sqlite(Sqlite3Reader):
        def open(self) -> None:
            apsw.connection_hooks.append(_hide_unknown_encodings)
            try:
                super().open()
            finally:
                apsw.connection_hooks.remove(_hide_unknown_encodings)

    class Folder(DirectoryReader):
        STORAGE_PLUGINS = {"mcap": Mcap, "sqlite3": Sqlite}  # noqa: RUF012

    class Reader(rosbag2.Reader):
        STORAGE_PLUGINS = {"dir": Folder, ".mcap": Mcap, ".db3": Sqlite}  # noqa: RUF012

    return rosbag1.Reader(path) if path.suffix == ".bag" else Reader(path)


class _Schemas(dict[int, Any]):
    """The schemas of an MCAP file, by number."""

    def __setitem__(self, number: int, schema: Any) -> None:
        known = schema.encoding in (*_ENCODINGS, "omgidl")
        super().__setitem__(number, schema if known else schema._replace(encoding=""))


def _hide_unknown_encodings(database: Any) -> None:
    """A temporary view takes the place of the table of its name, and leaves the file as it is."""
    database.execute(
        "CREATE TEMP VIEW message_definitions AS "
        f"SELECT * FROM main.message_definitions WHERE encoding IN {_ENCODINGS}"
    )
