"""`rmpc identify` as a user meets it: its files, its warnings and its errors."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from recordings.logged_plants import MOTOR, MOTOR_MODEL, discrete, sampled, save
from recordings.test_replay import JOINT, joint_records, write
from rmpc_ros import load_problem
from rmpc_ros.cli import main
from rmpc_ros.recordings.identification import identify

HEAD = "format: 1\nsample_time: 1\nhorizon: 5\nstates: [x0]\ninputs: [u0]\ncost: {Q: 1, R: 1}\n"
MODEL = "parameters: {a: [0.1, 1.2]}\nmodel: {A: a, B: 0.5}\n"
JOINT_MODEL = "model: {time: continuous, A: [[0, 1], [0, -c]], B: [0, 2]}\n"


def step(x, u, rng):
    return 0.8 * x + 0.5 * u + rng.uniform(-0.1, 0.1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    discrete("run.csv", step, 1, 1, steps=300)
    Path("plant.yaml").write_text(HEAD + MODEL)


@pytest.fixture
def command(capsys):
    def run(*words, text=None):
        if text is not None:
            Path("plant.yaml").write_text(text, encoding="utf-8")
        status = main(["identify", "run.csv", "plant.yaml", "-o", "out.yaml", *words])
        return status, "".join(capsys.readouterr())

    return run


def test_the_file_keeps_what_the_user_wrote_and_says_what_it_is(command):
    text = HEAD + (
        "parameters:\n  a: [0.1, 1.2]  # from the data sheet, in 1/µs\n  b: 1/2\n"
        "model:\n  # as derived\n  A: a\n  B: b\n  delay: 3  # a guess\n"
        "  disturbance:\n    Bw: 2  # the load\n    bound:\n      - 7\n"
        "# noise\nestimation_error: 0.3\nreference: 0.5  # the goal"
    )
    Path("plant.yaml").write_text(text.replace("\n", "\r\n"), encoding="utf-16", newline="")
    status, printed = command("--plot", "fit.png")
    written = Path("out.yaml").read_text("utf-8")
    assert status == 0 and "evidence, not proof" in printed and "evidence, not proof" in written
    assert all(comment in written for comment in re.findall("#.*", text))
    assert HEAD in written and "  b: 1/2\n" in written and "estimation_error" not in written
    model = yaml.safe_load(written)["model"]
    assert model["delay"] == 0 and model["disturbance"]["bound"] == [pytest.approx(0.06, rel=0.05)]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert identify("run.csv", "out.yaml").text.count("evidence, not proof") == 1


@pytest.mark.parametrize(
    "rest",
    [
        "parameters: {a: &wide [0.1, 1.2], c: *wide}  # kept\nmodel: {A: a, B: 0.5}\n",
        "parameters: {a: [0.1, 1.2]}  # kept\nmodel: {<<: {A: a, delay: 2}, B: 0.5}\n...\n",
        "model:  # kept\nparameters:\n",
        "model: {}  # kept\n",
    ],
)
def test_any_layout_of_yaml_is_rewritten_faithfully(command, rest):
    assert command(text="%YAML 1.1\n---\n" + HEAD + rest)[0] == 0
    problem = load_problem("out.yaml")
    assert (
        pytest.approx(0.8, abs=0.02) == problem.model.A and "# kept" in Path("out.yaml").read_text()
    )
    assert all((p.low, p.high) == (0.1, 1.2) for p in problem.parameters if p.name == "c")
    assert not (problem.features and problem.features.delay)


def test_matrix_files_are_found_from_another_folder_and_never_replaced(command):
    np.savez("plant.npz", B=0.5)
    Path("elsewhere").mkdir()
    text = HEAD + MODEL.replace("0.5", "{file: plant.npz}")
    assert command("-o", "elsewhere/out.yaml", text=text)[0] == 0
    assert load_problem("elsewhere/out.yaml").model.B == 0.5
    for name in ("plant.npz", "plant.yaml", "run.csv"):
        before = Path(name).read_bytes()
        status, printed = command("-o", name)
        assert status == 2 and "is an input" in printed and Path(name).read_bytes() == before
        with pytest.raises(ValueError, match="is an input"):
            identify("run.csv", "plant.yaml", name)


def test_a_disturbance_that_a_limit_reads_keeps_its_columns(command):
    limit = "constraints: {linear: [{state: 1, disturbance: [1, 0], max: 9}]}\n"
    model = "model: {A: 0.8, B: 0.5, disturbance: {Bw: [1, 1], bound: [3, 3]}}\n"
    assert command(text=HEAD + model + limit)[0] == 0
    found = load_problem("out.yaml").model
    assert found.Bw.tolist() == [[1, 1]] and found.bound[0].sum() == pytest.approx(0.12, rel=0.05)


def test_the_margin_widens_the_bounds_and_the_share_held_back_is_an_option(command):
    bounds = []
    for margin in ("0", "50%"):
        _, printed = command("--margin", margin, "--hold-back", "0.5")
        bounds.append(load_problem("out.yaml").model.bound[0, 0])
    assert bounds[1] == pytest.approx(1.5 * bounds[0], rel=0.01)
    assert re.search(r"1(49|50) fitted, 1(49|50) held back", printed) and "100% of what" in printed
    assert "not known" in command("--hold-back", "0")[1]


def test_what_is_held_back_does_not_shape_the_bounds_and_a_miss_is_reported(command):
    rows = np.loadtxt("run.csv", delimiter=",", skiprows=1)
    rows[-1, 1] += 1
    save("run.csv", ["x0", "u0"], rows)
    result = identify("run.csv", "plant.yaml")
    assert result.explained == result.judged - 1 and result.problem.model.bound.max() < 0.13
    assert any("miss 1 of" in each for each in result.warnings)
    rows[20, 1] += 5
    save("run.csv", ["x0", "u0"], rows)
    assert "the first at 19 s, fit far worse" in command()[1]


def test_it_warns_of_limits_that_are_not_reached_and_of_a_surprising_parameter(command):
    limits = "constraints: {state: {min: -1, max: 10}, input: {min: -1, max: 1e9}}\n"
    _, printed = command(text=HEAD + MODEL.replace("1.2", "0.5") + limits)
    assert re.search(r"not reach the limits, only 1\d% of x0.max;", printed)
    assert "outside its stated range" in printed and "excite" not in printed


@pytest.mark.parametrize("model", ["", "parameters: {b: [0.1, 1], a: [0, 1]}\nmodel: {A: a, B: b}"])
@pytest.mark.parametrize(("gain", "cause"), [(0.0, "u0 never moves"), (-0.5, "u0 only follows")])
def test_it_warns_if_the_input_does_not_excite_the_plant(command, model, gain, cause):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for k in range(300):
        rows.append([k, x, gain * x])
        x = step(x, gain * x, rng)
    save("run.csv", ["x0", "u0"], np.array(rows))
    status, printed = command(text=HEAD + model)
    assert status == 0 and f"does not excite the plant: {cause}" in printed
    assert cause in Path("out.yaml").read_text()
    if model:
        b = load_problem("out.yaml").parameters[0]
        assert b.low <= 0.1 and b.high >= 1 and "does not excite b" in printed


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        (["--margin", "-1"], HEAD, "expected a margin"),
        (["--hold-back", "20"], HEAD, "share to hold back"),
        (["--plot", "fit.doc"], HEAD, "fit.doc: expected a name"),
        ([], HEAD.replace("horizon", "horizn"), "plant.yaml:3: horizn: unknown key"),
        ([], HEAD.replace("[x0]", "x0"), "plant.yaml:4: states: expected a list"),
        ([], HEAD + "model: 3", "plant.yaml:7: model: expected a mapping"),
        ([], HEAD + "model: {A: 1}", "'B' is missing"),
        ([], HEAD.replace("x0", "depth"), "run.csv.*depth"),
        ([], HEAD.replace("time: 1", "time: 0.1"), "run.csv: expected .* usually 1 s apart"),
        ([], HEAD.replace("time: 1", "time: 30"), "run.csv: expected at least 20"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(command, words, text, message):
    status, printed = command(*words, text=text)
    assert status == 2 and re.search(message, printed) and not Path("out.yaml").exists()


def test_a_fit_that_is_no_valid_problem_leaves_an_earlier_output_alone(command):
    Path("out.yaml").write_text("earlier")
    discrete("run.csv", step, 1, 1, steps=600, noise=0.5)
    status, printed = command(text=HEAD + "constraints: {state: {min: -0.3, max: 0.3}}")
    assert status == 2 and "estimation_error: with the values that fit" in printed
    assert Path("out.yaml").read_text() == "earlier"


def logged_motor(period, hold, jitter=0.0, stamp_error=0.0, lost=0.0):
    """Log every `period` seconds, with a new input at every so many rows. Start within a sample."""
    rng, x, time, rows = np.random.default_rng(0), np.zeros(2), 1000.0, []
    for k in range(round(20 / period)):
        if k % hold == 0:
            u, load = rng.uniform(-3, 3) - x[0], rng.uniform(-0.2, 0.2)
        if k > 2 and rng.uniform() >= lost:
            rows.append([time + period * rng.uniform(-stamp_error, stamp_error), *x, u])
        seconds = period * (1 + rng.uniform(-jitter, jitter))
        A, B = sampled([[0, 1], [0, -3]], [[0, 0], [1 / 0.3, 1]], seconds)
        x, time = A @ x + B @ (u, load), time + seconds
    save("run.csv", ["angle", "rate", "voltage"], np.array(rows))


@pytest.mark.parametrize(
    "log",
    [
        {"period": 0.05, "hold": 1, "jitter": 0.2},
        {"period": 0.05, "hold": 1, "stamp_error": 0.1, "lost": 0.1},
        {"period": 0.01, "hold": 5},
        {"period": 0.02, "hold": 1},
    ],
    ids=["uneven", "late stamps and gaps", "fast", "out of step"],
)
def test_the_timing_of_a_log_does_not_widen_the_bounds_and_a_replay_agrees(command, log):
    logged_motor(**log)
    assert "100% of what" in command("--margin", "0.3", text=MOTOR + MOTOR_MODEL)[1]
    problem = load_problem("out.yaml")
    drag, J = problem.parameters
    assert 2.9 < drag.low < 3 < drag.high < 3.1 and 0.29 < J.low < 0.3 < J.high < 0.31
    assert np.abs(problem.truth.stated.Bw[1]) @ problem.truth.stated.bound[0] < 0.35
    assert problem.features is None and main(["replay", "run.csv", "out.yaml"]) == 0


@pytest.mark.parametrize("faster", [1, 5])
def test_a_bag_of_a_robots_own_topics_gives_its_model(faster):
    write(Path("bag"), joint_records(push=0.1, faster=faster, steps=120))
    head = HEAD.replace("time: 1", "time: 0.05").replace("x0", "angle, rate")
    Path("plant.yaml").write_text(head + "parameters: {c: [0, 2]}\n" + JOINT_MODEL)
    params = ["--params", str(JOINT), "--namespace", "arm"]
    assert main(["identify", "bag", "plant.yaml", "-o", "bag/metadata.yaml", *params]) == 2
    assert main(["identify", "bag", "plant.yaml", "-o", "out.yaml", *params]) == 0
    problem = load_problem("out.yaml")
    (c,), stated = problem.parameters, problem.truth.stated
    assert 0.59 < c.low < 0.6 < c.high < 0.61
    assert np.abs(stated.Bw) @ stated.bound[0] == pytest.approx([0, 0.12], abs=0.01)
    assert main(["replay", "bag", "out.yaml", *params]) == 0
