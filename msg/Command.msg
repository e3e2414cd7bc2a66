# The input to apply at once, and to hold until the next.

std_msgs/Header header

# The stamp of the sample that this answers. Zero for the safe input, which answers none.
builtin_interfaces/Time state_stamp

# In the order and units of the problem file's `inputs`.
float64[] u
