"""From messages to samples and back, the timing of ticks, and the parameters that choose both.

Nothing here imports ROS. A message is any object with the right fields, so the nodes and the
reader of recordings share this code.
"""
