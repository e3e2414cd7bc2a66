"""A gauge in RViz for each state and input: a bar between its limits, a dot and a label."""

from __future__ import annotations

import numpy as np
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem

_ROW = 0.3  # metres between gauges
_GREY, _BLUE, _RED = (0.6, 0.6, 0.6), (0.0, 0.45, 0.7), (0.85, 0.2, 0.0)


def gauges(problem: Problem, x: Array, u: Array, header: Header) -> MarkerArray:
    """Two limits lie at x = ∓1 m. Without both, the dot is at the value itself."""
    limits, markers = problem.limits, []
    for row, (name, value) in enumerate(zip(problem.states + problem.inputs, np.r_[x, u])):
        low, high = -np.inf, np.inf
        if name in limits.names:
            index = limits.names.index(name)
            low, high = limits.lower[0, index], limits.upper[0, index]
        bounded = 0 < high - low < np.inf
        place = (2 * value - low - high) / (high - low) if bounded else value
        colour = _BLUE if low <= value <= high else _RED
        parts = [
            ("value", Marker.SPHERE, place, (0.12, 0.12, 0.12), colour),
            ("label", Marker.TEXT_VIEW_FACING, -1.8, (0.0, 0.0, 0.12), _GREY),
        ]
        if bounded:
            parts.append(("limits", Marker.CUBE, 0.0, (2.0, 0.03, 0.03), _GREY))
        for part, shape, position, size, (r, g, b) in parts:
            marker = Marker(header=header, ns=part, id=row, type=shape)
            marker.color = ColorRGBA(r=r, g=g, b=b, a=1.0)
            marker.pose.position.x, marker.pose.position.y = float(position), -_ROW * row
            marker.scale.x, marker.scale.y, marker.scale.z = size
            marker.text = f"{name}={value:.3g}" if part == "label" else ""
            markers.append(marker)
    return MarkerArray(markers=markers)
