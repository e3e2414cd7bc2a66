# A damped oscillator whose parameter c has rank 2, sampled from continuous time.
format: 1
sample_time: 0.2
horizon: 2
states: [p, v]
inputs: [f]
parameters: {c: [0.9, 1.1]}
model:
  time: continuous
  A: [[-0.2*c, 1], [-c, -1]]
  B: [0, 1]
  disturbance: {Bw: [0, 1], bound: 0.02}
constraints:
  state: {min: [-1e9, -1], max: [1, 1]}
  input: {min: -2, max: 2}
cost: {Q: [1, 1], R: 0.1}
terminal: invariant
table: {region: {min: [-0.3, -0.3], max: [0.3, 0.3]}}
