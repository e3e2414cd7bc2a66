"""The slim wheel of MuJoCo in the test requirements is enough to simulate with."""

import mujoco
import pytest

BALL = '<mujoco><worldbody><body><freejoint/><geom size="0.1"/></body></worldbody></mujoco>'


def test_a_ball_falls():
    model = mujoco.MjModel.from_xml_string(BALL)
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, 100)
    assert data.qvel[2] == pytest.approx(-9.81 * data.time)
