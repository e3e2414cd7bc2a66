# The ball and plate of GepocUS/GepocToolbox: a solid ball, linearised about the level plate.
# Added here: weights, horizon, set-point and disturbance.
format: 1
sample_time: 0.2
horizon: 15
states: [p1, v1, a1, w1, p2, v2, a2, w2]
inputs: [u1, u2]
parameters: {g: 9.81, rolling: 1 + 2/5}  # the ball's inertia in rolling, over its mass
model:
  time: continuous
  M: {p1: {p1: 1}, v1: {v1: rolling}, a1: {a1: 1}, w1: {w1: 1},
      p2: {p2: 1}, v2: {v2: rolling}, a2: {a2: 1}, w2: {w2: 1}}
  A: {p1: {v1: 1}, v1: {a1: g}, a1: {w1: 1}, p2: {v2: 1}, v2: {a2: g}, a2: {w2: 1}}
  B: {w1: {u1: 1}, w2: {u2: 1}}
  disturbance: {Bw: {v1: [rolling, 0], v2: [0, rolling]}, bound: 0.005}
constraints:
  state:
    min: {v1: -0.5, a1: -pi/4, v2: -0.5, a2: -pi/4}
    max: {v1: 0.5, a1: pi/4, v2: 0.5, a2: pi/4}
  input: {min: -0.4, max: 0.4}
cost: {Q: [10, 0.05, 0.05, 0.05, 10, 0.05, 0.05, 0.05], R: 0.5}
terminal: invariant
reference: {p1: 1.8, p2: 1.4}
