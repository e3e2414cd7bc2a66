# One joint that turns in a level plane under a torque, with a payload that is not known.
format: 1
name: joint
sample_time: 0.05
horizon: 20
states: [angle, rate]
inputs: [torque]
parameters:
  inertia: [0.4, 0.6]
  damping: 0.3
model:
  time: continuous
  A: [[0, 1], [0, -damping/inertia]]
  B: [[0], [1/inertia]]
  disturbance: {Bw: [[0], [1]], bound: [0.2]} # friction and cables, in rad/s²
  latency: [0, 0.015] # from a tick to its torque: the solve, the bus and the drive's own cycle
  state_age: 0.065 # for states at 20 Hz or faster, with 15 ms to spare for jitter and transport
estimation_error: [0.0005, 0.002] # of the encoder, and of the rate taken from it
constraints:
  state: {min: [-1.2, -1], max: [1.2, 1]}
  input: {min: [-3], max: [3]}
cost:
  Q: [100, 1]
  R: [0.05]
terminal: invariant
