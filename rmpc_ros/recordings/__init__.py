"""Whether a recorded run fits a problem's bounds. Needs `rosbags`, but no ROS."""
