# With no terminal set, a missed solve soon leaves this plant to itself. Its sample is short.
format: 1
sample_time: 0.002
horizon: 2
states: [x]
inputs: [u]
parameters: {a: [1.1, 1.5]}
model: {A: a, B: 1}
constraints:
  state: {min: -5, max: 5}
  input: {min: -2, max: 2}
cost: {Q: 1, R: 2}
simulation: {initial_state: [3]}
