# A differential-drive base that drives up to a wall at x = 2.1 m, and squares up with it.
# Its wheels follow the commanded speeds with a lag that depends on the load.
format: 1
name: mobile_base
sample_time: 0.1
horizon: 10
states: [distance, speed, heading, turn_rate]
inputs: [speed_command, turn_command]
parameters:
  lag: [0.2, 0.3]
model:
  time: continuous
  dynamics:
    distance: speed*cos(heading)
    speed: (speed_command - speed)/lag
    heading: turn_rate
    turn_rate: (turn_command - turn_rate)/lag
  latency: [0, 0.02] # from a tick to its command's effect, under a control loop of 100 Hz
  state_age: 0.04 # for odometry at 50 Hz, which diff_drive_controller publishes by default
estimation_error: [0.001, 0.002, 0.001, 0.002] # of the odometry
constraints:
  state: {min: [-1, -0.5, -0.3, -1], max: [2.1, 0.5, 0.3, 1]}
  input: {min: [-0.6, -1], max: [0.6, 1]}
cost:
  Q: [10, 1, 10, 1]
  R: [1, 1]
terminal: invariant
reference: [2, 0, 0, 0]
