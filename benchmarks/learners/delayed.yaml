# A cart whose gain is constant, with a delay and a drag that may vary.
format: 1
sample_time: 0.2
horizon: 5
states: [position, speed]
inputs: [force]
parameters: {gain: [0.5, 2], drag: [0.88, 0.92]}
model:
  constant: [gain]
  A: [[1, 0.2], [0, drag]]
  B: [[0], [0.2*gain]]
  delay: 1
  disturbance: {Bw: [[0], [1]], bound: [0.005]}
estimation_error: [0.002, 0.002]
constraints:
  state: {min: [-1, -0.6], max: [1, 0.6]}
  input: {min: [-1], max: [1]}
cost: {Q: [10, 1], R: [0.1]}
terminal: invariant
reference: [0.8, 0]
