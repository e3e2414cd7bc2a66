"""From messages to the measured parameters and disturbances of each tick."""
