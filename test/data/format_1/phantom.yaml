# A cart behind a lagging drive. The push never excites the uncertain gain, yet the release that
# built this table gave the model two more disturbances, of the size of its truncation error.
format: 1
name: phantom
sample_time: 0.2
horizon: 3
states: [position, speed, force]
inputs: [command]
parameters: {gain: [0.9, 1.1]}
model:
  time: continuous
  A: [[0, 1, 0], [0, -1, gain], [0, 0, -5]]
  B: [0, 0, 5]
  disturbance: {Bw: [0, 1, 0], bound: 0.02}
constraints:
  state: {min: [-2, -2, -3], max: [2, 2, 3]}
  input: {min: -3, max: 3}
cost: {Q: [1, 1, 0.1], R: 0.1}
terminal: invariant
table:
  edges:
    position: [-0.4, 0, 0.4]
    speed: [-0.2, 0.2]
    force: [-0.2, 0.2]
simulation:
  initial_state: [0.3, 0, 0]
