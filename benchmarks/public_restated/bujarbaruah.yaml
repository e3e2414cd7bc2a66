# The example of Bujarbaruah et al. (monimoyb/RMPC_MixedUncertainty), with its two lists of vertices.
format: 1
sample_time: 1
horizon: 3
states: [x1, x2]
inputs: [u]
parameters: {epsA: 0.1, epsB: 0.1}
model:
  vertices:
    A:
      - [[1, 0.15 + epsA], [0.1 + epsA, 1]]
      - [[1, 0.15 + epsA], [0.1 - epsA, 1]]
      - [[1, 0.15 - epsA], [0.1 + epsA, 1]]
      - [[1, 0.15 - epsA], [0.1 - epsA, 1]]
    B:
      - [0.1, 1.1 - epsB]
      - [0.1, 1.1 + epsB]
      - [0.1 + epsB, 1.1]
      - [0.1 - epsB, 1.1]
  disturbance: {bound: 0.1}
constraints:
  state: {min: -8, max: 8}
  input: {min: -4, max: 4}
cost: {Q: 10, R: 2}
terminal: invariant
simulation: {initial_state: [6.222, -4.444]}
