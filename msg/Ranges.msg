# The ranges of the uncertain parameters on which one tick's certificate rests.

# The header and the time of the tick, both as in that tick's status.
std_msgs/Header header
builtin_interfaces/Time state_stamp

# Each uncertain parameter, with its least and its greatest value, in the problem file's units.
string[] names
float64[] low
float64[] high
