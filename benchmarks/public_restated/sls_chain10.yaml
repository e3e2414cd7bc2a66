# The chain of ten masses of antoineleeman/fast-SLS. The first is tied to a wall, and each has a force.
# Its disturbance is a 2-norm ball of radius 0.1, which is added to the sampled state.
format: 1
sample_time: 0.1
horizon: 10
states: [p1, v1, p2, v2, p3, v3, p4, v4, p5, v5, p6, v6, p7, v7, p8, v8, p9, v9, p10, v10]
inputs: [f1, f2, f3, f4, f5, f6, f7, f8, f9, f10]
parameters: {m: 1, k: 10, d: 2}
model:
  time: continuous
  A:
    p1: {v1: 1}
    v1: {p1: -2*k/m, v1: -2*d/m, p2: k/m, v2: d/m}
    p2: {v2: 1}
    v2: {p1: k/m, v1: d/m, p2: -2*k/m, v2: -2*d/m, p3: k/m, v3: d/m}
    p3: {v3: 1}
    v3: {p2: k/m, v2: d/m, p3: -2*k/m, v3: -2*d/m, p4: k/m, v4: d/m}
    p4: {v4: 1}
    v4: {p3: k/m, v3: d/m, p4: -2*k/m, v4: -2*d/m, p5: k/m, v5: d/m}
    p5: {v5: 1}
    v5: {p4: k/m, v4: d/m, p5: -2*k/m, v5: -2*d/m, p6: k/m, v6: d/m}
    p6: {v6: 1}
    v6: {p5: k/m, v5: d/m, p6: -2*k/m, v6: -2*d/m, p7: k/m, v7: d/m}
    p7: {v7: 1}
    v7: {p6: k/m, v6: d/m, p7: -2*k/m, v7: -2*d/m, p8: k/m, v8: d/m}
    p8: {v8: 1}
    v8: {p7: k/m, v7: d/m, p8: -2*k/m, v8: -2*d/m, p9: k/m, v9: d/m}
    p9: {v9: 1}
    v9: {p8: k/m, v8: d/m, p9: -2*k/m, v9: -2*d/m, p10: k/m, v10: d/m}
    p10: {v10: 1}
    v10: {p9: k/m, v9: d/m, p10: -k/m, v10: -d/m}
  B:
    v1: {f1: 1/m}
    v2: {f2: 1/m}
    v3: {f3: 1/m}
    v4: {f4: 1/m}
    v5: {f5: 1/m}
    v6: {f6: 1/m}
    v7: {f7: 1/m}
    v8: {f8: 1/m}
    v9: {f9: 1/m}
    v10: {f10: 1/m}
  disturbance: {time: discrete, norm: 2, bound: 0.1}
constraints:
  state: {min: -4, max: 4}
  input: {min: -4, max: 4}
cost: {Q: 3, R: 1}
terminal: invariant
simulation: {initial_state: [0.27, -0.46, -0.92, -0.97, 0.63, 0.83, 0.21, 0.46, 0.09, 0.87, 0.63, -0.99, 0.71, -0.93, 0.46, -0.65, 0.73, 0.08, -0.4, -0.15]}
