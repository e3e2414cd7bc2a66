# The motion planned on one tick. The numeric arrays list step after step, and are empty
# when the rung that gave the command has no plan.

# The stamp is that of the sample at step 0.
std_msgs/Header header

# Seconds between steps.
float64 sample_time
string[] state_names
string[] input_names

# The nominal plan. There is one more state than there are inputs.
float64[] states
float64[] inputs

# Bounds on the states, for every admissible uncertainty and disturbance.
float64[] lower
float64[] upper
