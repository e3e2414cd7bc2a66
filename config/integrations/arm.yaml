# A two-link arm in a level plane, with a payload of up to 0.5 kg that is not known.
# Its accelerations are G (torque − damping · rate + w), where G is the inverse of the mass matrix.
format: 1
name: arm
sample_time: 0.02
horizon: 10
states: [shoulder, elbow, shoulder_rate, elbow_rate]
inputs: [shoulder_torque, elbow_torque]
parameters: # the entries of G, over all payloads and all angles of the elbow within its limits
  g11: [0.51, 0.61]
  g12: [-0.125, 0]
  g22: [1.48, 1.61]
  d1: 0.4
  d2: 0.2
operating_point: {state: [0, 1.3, 0, 0]}
model:
  time: continuous
  varying: [g11, g12, g22]
  A:
    - [0, 0, 1, 0]
    - [0, 0, 0, 1]
    - [0, 0, -g11*d1, -g12*d2]
    - [0, 0, -g12*d1, -g22*d2]
  B: [[0, 0], [0, 0], [g11, g12], [g12, g22]]
  disturbance: # Coriolis and centrifugal torques within the rate limits, and dry friction
    Bw: [[0, 0], [0, 0], [g11, g12], [g12, g22]]
    bound: [0.37, 0.13]
  latency: [0.016, 0.024] # each command is held for 16 ms, which the solver may use
  state_age: 0.014 # for states at 500 Hz, with room for a hiccup
estimation_error: [0.0001, 0.0001, 0.001, 0.001]
constraints:
  state: {min: [-1.5, 0.5, -1, -1], max: [1.5, 2.1, 1, 1]}
  input: {min: [-8, -3], max: [8, 3]}
cost:
  Q: [100, 100, 1, 1]
  R: [0.05, 0.2]
terminal: invariant
reference: [0, 1.3, 0, 0]
simulation: {initial_state: [0, 1.3, 0, 0]}
