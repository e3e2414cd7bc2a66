"""Settings for the whole suite."""

from rmpc_ros.nodes.isolation import isolate

isolate()
