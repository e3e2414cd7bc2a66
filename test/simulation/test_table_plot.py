"""The picture of a table shows the cells that each slice passes through."""

import itertools

import numpy as np
import pytest

from rmpc_ros.offline import Cell, Table
from rmpc_ros.simulation.table_plot import table_figure


def test_each_slice_shows_its_own_cells_in_the_colour_of_their_certificate():
    none = np.zeros(0)
    cells = tuple(
        Cell(np.array(corner), np.add(corner, 1), 2 if any(corner) else 0.5, none, none, none, {})
        for corner in itertools.product([0.0, 1.0], repeat=3)
    )
    table = Table("", np.eye(3), ("a", "b", "c"), cells)

    def green(through):
        panels = [axes.collections[0] for axes in table_figure(table, through).axes]
        assert [len(panel.get_paths()) for panel in panels] == [4, 4, 4]
        return [int((panel.get_facecolors()[:, 0] == 0).sum()) for panel in panels]

    assert green(None) == [1, 1, 1]
    assert green([0, 0, 1]) == [0, 1, 1]
    assert green([2, 2, 2]) == [0, 0, 0]


@pytest.mark.parametrize("size", [1, 4])
def test_the_legend_is_inside_the_picture_and_below_every_panel(size):
    none = np.zeros(0)
    cell = Cell(np.zeros(size), np.ones(size), 0.5, none, none, none, {})
    figure = table_figure(Table("", np.eye(size), tuple("abcd"[:size]), (cell,)))
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.y0 < box.y1 <= min(axes.get_tightbbox().y0 for axes in figure.axes)
