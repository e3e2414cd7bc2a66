# A cart whose gain is constant, under a latency and old states.
format: 1
sample_time: 0.2
horizon: 5
states: [position, speed]
inputs: [force]
parameters: {gain: [0.5, 2]}
model:
  constant: [gain]
  time: continuous
  latency: [0.01, 0.03]
  state_age: 0.05
  A: [[0, 1], [0, -0.5]]
  B: [[0], [gain]]
  disturbance: {Bw: [[0], [1]], bound: [0.02]}
estimation_error: [0.002, 0.002]
constraints:
  state: {min: [-1, -0.6], max: [1, 0.6]}
  input: {min: [-1], max: [1]}
cost: {Q: [10, 1], R: [0.1]}
terminal: invariant
reference: [0.8, 0]
