import io
import itertools
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from oracles import CONFIG, assert_certificate_is_true, example, small_problem
from rmpc_ros import Controller, ProblemError, TableError, build_table, load_table
from rmpc_ros.problem import with_weights

SHIPPED = ["unstable", "mass_spring", "mass_spring_published"]


@pytest.fixture(scope="module")
def table():
    return build_table(example("unstable"), jobs=1)


@pytest.fixture
def saved(table, tmp_path):
    table.save(tmp_path / "a table.npz")
    return tmp_path / "a table.npz"


def test_each_of_the_papers_25_cells_is_certified(table):
    assert [cell.certified for cell in table.cells] == [True] * 25
    assert table.certified_share == 1


def test_the_whole_box_of_example_1_is_only_a_hint():
    (cell,) = build_table(replace(example("unstable"), table=None), budget=1, jobs=1).cells
    assert not cell.certified
    assert cell.beta == pytest.approx(1.56, abs=0.02)


def test_subdivision_certifies_example_1_alike_on_any_number_of_cores(tmp_path):
    problem = replace(example("unstable"), table=None)
    for jobs in (1, 2):
        build_table(problem, budget=40, jobs=jobs).save(tmp_path / f"{jobs}.npz")
    assert (tmp_path / "1.npz").read_bytes() == (tmp_path / "2.npz").read_bytes()
    assert load_table(tmp_path / "1.npz").certified_share > 0.9


def test_the_budget_ends_the_search_where_states_are_infeasible():
    # Only |x| < 3.947 is feasible.
    limits = {"state": {"min": -5, "max": 5}, "input": {"min": -0.5, "max": 0.5}}
    table = build_table(small_problem(constraints=limits), budget=41, jobs=1)
    assert len(table.cells) <= 21
    assert sum(cell.upper[0] - cell.lower[0] for cell in table.cells) == pytest.approx(10)
    assert 0.6 < table.certified_share < 0.7895


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_tables_laws_hold_at_the_corners_of_their_cells(name):
    problem = example(name)
    table = load_table(CONFIG / f"{name}.table.npz", problem)
    controller = Controller(problem, table)
    certified = [cell for cell in table.cells if cell.certified]
    for cell in certified[:: 1 + len(certified) // 12]:
        for corner in itertools.product(*zip(cell.lower, cell.upper)):
            x = np.linalg.solve(table.axes, corner)
            controller.reset()
            step = controller.step(x, deadline=0)
            assert step.source == "table"
            assert_certificate_is_true(problem, x, step)
    assert certified


def test_a_table_outlives_a_change_of_reference_and_weights(saved):
    problem = replace(with_weights(example("unstable"), Q=[9, 2], R=[0.1]), reference=np.ones(2))
    assert (
        Controller(problem, load_table(saved, problem)).step([7, 7], deadline=0).source == "table"
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("horizon: 5", "horizon: 4"),
        ("max: [8]", "max: [7.999]"),
        ("bound: [1]", "bound: [1.001]"),
        ("scalar: 2", "full: [2, 2]"),
        ("B: [[1], [1]]", "B: [[1], [1.0001]]"),
        ("terminal: none", "terminal: invariant"),
    ],
)
def test_a_table_is_refused_for_another_problem(saved, tmp_path, old, new):
    from rmpc_ros import load_problem

    (tmp_path / "other.yaml").write_text((CONFIG / "unstable.yaml").read_text().replace(old, new))
    other = load_problem(tmp_path / "other.yaml")
    with pytest.raises(TableError, match=r"a table\.npz: made for another .*other\.yaml"):
        load_table(saved, other)
    with pytest.raises(TableError, match="made for another"):
        Controller(other, load_table(saved))


def rewrite(path, name, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays[name] = change(arrays[name])
    np.savez(path, **arrays)


def test_a_tampered_law_is_never_certified(saved):
    rewrite(saved, "d", lambda d: d + 0.5 * (np.arange(d.shape[1]) == 1))
    step = Controller(example("unstable"), load_table(saved)).step([7, 7], deadline=0)
    assert (step.source, step.certified) == ("best_effort", False)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("gain", lambda a: a * np.nan, "gain has the wrong shape, or an entry"),
        ("gain", lambda a: a[:, :2], "do not fit"),
        ("multipliers_0", lambda a: a[:, :3], "do not fit"),
        ("lower", lambda a: a[1:], "lower has the wrong shape"),
        ("d", lambda a: a.astype(object), "corrupt"),
        (
            "header",
            lambda a: np.frombuffer(a.tobytes().replace(b'"format": 2', b'"format": 7'), np.uint8),
            "has format 7",
        ),
    ],
)
def test_a_malformed_table_is_refused_with_its_cause(saved, name, change, cause):
    rewrite(saved, name, change)
    with pytest.raises(TableError, match=rf"a table\.npz: .*{cause}"):
        Controller(example("unstable"), load_table(saved))


def test_damage_anywhere_is_refused_or_harmless(saved, tmp_path):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=60):
        saved.write_bytes(content[:place])
        with pytest.raises(TableError):
            load_table(saved)
        saved.write_bytes(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        try:
            load_table(saved).save(tmp_path / "again.npz")
        except TableError:
            continue
        assert (tmp_path / "again.npz").read_bytes() == content


def test_a_missing_table_is_named(tmp_path):
    with pytest.raises(TableError, match=r"absent\.npz: cannot be read: No such file"):
        load_table(tmp_path / "absent.npz")


def test_the_file_holds_plain_arrays_only(saved):
    with zipfile.ZipFile(saved) as archive:
        kinds = {np.load(io.BytesIO(archive.read(name))).dtype.kind for name in archive.namelist()}
    assert kinds == {"f", "u"}


def test_a_failed_save_leaves_the_old_file(table, saved, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        replace(table, cells=table.cells[:1]).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_region_is_asked_for_when_the_states_have_no_limits():
    with pytest.raises(ProblemError, match="table: give a region or edges, since 'x'"):
        build_table(small_problem(constraints={}))
