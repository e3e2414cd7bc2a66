"""Standard messages in and out of the real controller."""

import re

import pytest

from installed import ROOT
from nodes.harness import ERROR, OK, SLOW, WARN, Command, State, Status, from_stamp, to_stamp
from rmpc_ros.examples import example_path


def advertise(bench, message_type, topic):
    from rclpy.qos import qos_profile_sensor_data

    publisher = bench.node.create_publisher(message_type, topic, qos_profile_sensor_data)
    bench.wait(publisher.get_subscription_count, f"a subscriber to {topic}")
    return publisher


def repeat(bench, publisher, message, answered):
    """A best-effort subscriber misses what comes before it has found the publisher."""
    timer = bench.node.create_timer(0.1, lambda: publisher.publish(message))
    bench.wait(answered, f"an answer to {publisher.topic_name}")
    bench.node.destroy_timer(timer)


def test_a_state_is_assembled_by_name_from_several_topics_and_each_can_go_stale(bench):
    from sensor_msgs.msg import JointState
    from std_msgs.msg import Float64MultiArray, Header

    sources = [f"JointState joints {field}" for field in ("a.position", "b.position", "a.velocity")]
    sources.append("Float64MultiArray sensors 1")
    bench.start_controller(
        "mass_spring_published", state_sources=sources, state_timeout=SLOW + 0.1, safe_input=0.25
    )
    bench.bring_up()
    joints = advertise(bench, JointState, "joints")
    sensors = advertise(bench, Float64MultiArray, "sensors")

    def send_joints():
        header = Header(stamp=to_stamp(bench.now()))
        joints.publish(JointState(header=header, name=["extra", "b"], position=[9.0, 0.02]))
        joints.publish(JointState(header=header, name=["a"], position=[0.01], velocity=[0.03]))

    bench.node.create_timer(0.1, send_joints)
    bench.diagnostic("state", ERROR, "no state yet; nothing recent from sensors 1")
    assert bench.commands == []
    joints.publish(JointState(name=["a", "b"], position=[1.0]))
    bench.logged("on joints: it has 2 names but 1 values of position")

    repeat(bench, sensors, Float64MultiArray(data=[9.0, 0.04]), lambda: bench.statuses)
    assert list(bench.statuses[0].x) == [0.01, 0.02, 0.03, 0.04]

    bench.diagnostic("state", ERROR, "stale; nothing recent from sensors 1")
    bench.wait(lambda: bench.safe_commands()[:1] == [[0.25]], "the safe input")
    assert len(bench.statuses) == 1


def test_each_command_type_carries_the_input_and_the_safe_input(bench):
    from geometry_msgs.msg import Twist, WrenchStamped
    from std_msgs.msg import Float64MultiArray

    bench.start_controller("mass_spring_published", safe_input=0.25)
    for message_type, fields, read in (
        (Twist, "angular.z", lambda message: message.angular.z),
        (WrenchStamped, ["force.y"], lambda message: message.wrench.force.y),
        (Float64MultiArray, "auto", lambda message: message.data[0]),
    ):
        name = message_type.__name__
        heard = bench.record(message_type, name)
        assert bench.set(command_type=name, command_topic=name, command_fields=fields).successful
        bench.bring_up()
        bench.stamp += 10**10
        bench.send_state([0, 0, 0, 0], bench.stamp, command=name)
        bench.wait(lambda h=heard: h and bench.answers(bench.statuses), f"a {name}")
        assert bench.transition("deactivate")
        assert bench.transition("cleanup")
        bench.wait(lambda h=heard: len(h) == 2, "the safe input")
        assert [read(message) for message in heard] == [bench.statuses[-1].u[0], 0.25]
    bench.wait(lambda: not bench.node.count_publishers("Twist"), "the old topic to go")


def test_two_controllers_run_side_by_side_under_other_names_and_topics(bench):
    path = bench.use_example("mass_spring_published")
    sides = {"left": -1.0, "right": 1.0}
    for side, place in sides.items():
        remap = [f"__node:={side}", f"state:={side}/x", f"command:={side}/u"]
        bench.start(
            "controller", remap=remap, problem_file=path, reference=[place, place, 0.0, 0.0]
        )
    commands = {side: bench.record(Command, f"{side}/u") for side in sides}
    statuses = {side: bench.record(Status, f"{side}/status") for side in sides}
    for side in sides:
        bench.bring_up(side)
    for side, place in sides.items():
        assert commands[side] == []
        states = advertise(bench, State, f"{side}/x")
        repeat(bench, states, State(x=[0.0] * 4), lambda s=side: commands[s] and statuses[s])
        assert commands[side][0].u[0] * place > 0
    names = {f"{bench.namespace}/{side}" for side in sides}
    bench.wait(lambda: names <= {r.status[0].hardware_id for r in bench.reports}, "both to report")


def test_the_simulator_rehearses_an_integration_on_its_own_clock(bench):
    from visualization_msgs.msg import MarkerArray

    markers = bench.record(MarkerArray, "plant_simulator/markers")
    # At 100 s a step, only a clock of its own gets anywhere.
    path = bench.retimed(example_path("mass_spring_published"), 100.0)
    fields = ["a.position", "b.position", "a.velocity", "b.velocity"]
    shared = {"problem_file": path, "command_type": "Float64MultiArray", "command_topic": "efforts"}
    sources = [f"JointState joint_states {field}" for field in fields]
    bench.start("controller", use_sim_time=True, state_sources=sources, **shared)
    bench.bring_up()
    bench.start("simulator", publish_clock=True, real_time_factor=0, joint_fields=fields, **shared)
    bench.wait(lambda: bench.statuses and bench.statuses[-1].x[1] > 0.5, "the plant to move")
    stamps = [from_stamp(status.state_stamp) for status in bench.statuses]
    assert stamps == list(range(stamps[0], stamps[-1] + 1, 100 * 10**9))
    assert not any(status.model_violation or status.gap for status in bench.statuses)

    bench.diagnostic("latency", OK)

    bench.wait(lambda: markers, "markers")
    dot = next(m for m in markers[-1].markers if (m.ns, m.id) == ("value", 1))
    bench.wait(lambda: any(s.header.stamp == dot.header.stamp for s in bench.states), "its state")
    state = next(state for state in bench.states if state.header.stamp == dot.header.stamp)
    assert dot.pose.position.x == pytest.approx(state.x[1] / 1.5)


def test_an_exceeded_soft_limit_is_in_the_status_and_the_diagnostics(bench):
    text = bench.use_example("double_integrator").read_text("utf-8")
    soft = text.replace("constraints:\n", "constraints:\n  soft: {velocity: 100}\n")
    (bench.folder / "soft.yaml").write_text(soft, "utf-8")
    bench.start_controller("double_integrator", problem_file=bench.folder / "soft.yaml")
    bench.bring_up()
    status = bench.tick([-20, 2.5])
    assert (status.certified, status.soft_limits) == (True, ["velocity.max"])
    assert status.soft_excess[0] >= 0.5 - 1e-9
    bench.diagnostic("control", WARN, "soft limit velocity.max")


def test_the_documented_topics_are_those_that_the_nodes_declare(bench):
    from rclpy.node import NodeNameNonExistentError

    fields = ["a.position", "a.velocity"]
    bench.start_controller(
        "double_integrator", trajectory_topic="TRAJECTORY_TOPIC", trajectory_fields=fields
    )
    path = bench.problem.source
    bench.start("simulator", problem_file=path, joint_fields=fields, publish_clock=True)
    assert bench.transition("configure")
    page = (ROOT / "docs" / "ros.md").read_text("utf-8")
    controller, simulator = page.split("## The simulator")

    def declared(node):
        found = set()
        for direction, look_up in (
            ("out", bench.node.get_publisher_names_and_types_by_node),
            ("in", bench.node.get_subscriber_names_and_types_by_node),
        ):
            try:
                topics = look_up(node, bench.namespace)
            except NodeNameNonExistentError:
                return None
            for topic, (kind,) in topics:
                topic = topic.removeprefix(f"{bench.namespace}/").replace(f"{node}/", "~/")
                if topic not in ("/rosout", "/parameter_events", "~/transition_event"):
                    name = "/clock" if topic == "clock" else topic
                    found.add((name, kind.replace("/msg/", "/"), direction))
        return found

    for node, text in (("rmpc_controller", controller), ("plant_simulator", simulator)):
        documented = set(re.findall(r"^\| `(\S+)` \| `(\w+/\w+)` \| (in|out) \|", text, re.M))
        assert len(documented) >= 6
        bench.wait(
            lambda n=node, d=documented: declared(n) == d, f"{node} to have {documented}", 30
        )
