# One sample of the plant's state.

# The stamp is when the state was measured. Zero stands for the time of arrival.
std_msgs/Header header

# In the order and units of the problem file's `states`.
float64[] x
