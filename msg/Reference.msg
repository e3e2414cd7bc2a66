# The state to track, from the next tick until another arrives.

std_msgs/Header header

# One state, or one for each of the steps 0 ... N of the horizon, one after another.
float64[] x
