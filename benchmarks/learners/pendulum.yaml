# A pendulum whose inertia is constant, stated by its equations.
format: 1
sample_time: 0.1
horizon: 5
states: [angle, speed]
inputs: [torque]
parameters: {m: [0.8, 1.3]}
model:
  time: continuous
  constant: [m]
  dynamics: {angle: speed, speed: -2*sin(angle) - 0.5*speed + torque/m}
  disturbance: {Bw: [[0], [1]], bound: [0.02]}
constraints: {state: {min: [-0.8, -1], max: [0.8, 1]}, input: {min: -3, max: 3}}
cost: {Q: [10, 1], R: 0.1}
terminal: invariant
reference: [0.4, 0]
