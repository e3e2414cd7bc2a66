"""The planner in a process of its own, so that a slow or dead solver never delays a tick."""
