"""A bag opens whatever is wrong with the topics that `rmpc replay` does not need."""

import sqlite3
from contextlib import closing

import pytest
from rosbags.rosbag2 import StoragePlugin, Writer

from recordings.test_replay import STORE, statuses
from rmpc_ros.cli import main
from rmpc_ros.examples import example_path
from rmpc_ros.recordings.storage import open_bag, read_records

HASH = "RIHS01_" + "0" * 64
STRANGERS = {
    # The recorder stores a service's own definition for the topic of its events.
    "/grip/_service_event": ("gripper/srv/Grip_Event", "float64 width\n---\nbool held\n"),
    "/incomplete": ("gripper/msg/Hand", "gripper/Finger[] fingers\n"),
    "/wrong_hash": ("gripper/msg/Force", "float64 newtons\n"),
    "/namesake": ("std_msgs/msg/Header", "bool nothing_like_it\n"),
    "/foreign": ("gripper/msg/Foreign", '{"type": "object"}'),
}
each_storage = pytest.mark.parametrize("storage", list(StoragePlugin), ids=lambda s: s.name)


def write(path, storage):
    with Writer(path, version=9, storage_plugin=storage) as writer:
        status = writer.add_connection("/c/status", "rmpc_ros/msg/Status", typestore=STORE)
        for topic, (kind, definition) in STRANGERS.items():
            stranger = writer.add_connection(topic, kind, msgdef=definition, rihs01=HASH)
            writer.write(stranger, 10**11, b"\0\1\0\0junk")
        for _, seconds, item in statuses(example_path("mass_spring")):
            writer.write(status, round(seconds * 1e9), STORE.serialize_cdr(item, status.msgtype))
    return path


def rename_the_foreign_language(bag):
    """The writer knows only ROS's own languages."""
    for file in bag.glob("*.mcap"):
        before = b"gripper/msg/Foreign\7\0\0\0ros2msg"
        assert before in file.read_bytes()
        file.write_bytes(file.read_bytes().replace(before, before[:-7] + b"unknown"))
    for file in bag.glob("*.db3"):
        with closing(sqlite3.connect(file)) as database, database:
            change = "UPDATE message_definitions SET encoding = 'unknown' WHERE topic_type = ?"
            assert database.execute(change, ["gripper/msg/Foreign"]).rowcount == 1


@each_storage
def test_replay_skips_the_topics_that_it_does_not_need(tmp_path, storage, capsys):
    bag = write(tmp_path / "bag", storage)
    rename_the_foreign_language(bag)
    for path in (bag, *bag.glob("bag*")):  # the folder, and its one file
        assert main(["replay", str(path), "mass_spring"]) == 0
        assert "29 judged" in capsys.readouterr().out


@each_storage
def test_a_needed_topic_with_a_bad_definition_is_named(tmp_path, storage):
    bag = write(tmp_path / "bag", storage)
    for topic, (kind, _) in STRANGERS.items():
        expected = pytest.raises(ValueError, match=f"bag: the definition of {kind} on {topic} ")
        with expected, open_bag(str(bag)) as reader:
            list(read_records(reader, {topic: topic}))
