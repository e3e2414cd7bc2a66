"""The ROS 2 nodes: messages in, `control`, messages out. No other package imports ROS."""
