# A platform on a spring, lifted by a force. It is modelled about the height at which 3 N hold it,
# and has a late and slow actuator, a noisy estimate and an unknown load.
format: 1
name: lift
sample_time: 0.25
horizon: 4
states: [height, speed]
inputs: [force]
parameters:
  damping: [0.9, 1.1]
model:
  time: continuous
  A: [[0, 1], [-0.5, -damping]]
  B: [0, 1]
  disturbance: {Bw: [0, 1], bound: 0.03}
  delay: 1                                # steps
operating_point: {state: [10, 0], input: 3}
estimation_error: [0.002, 0.002]
constraints:
  state: {min: [9, -0.3], max: [11, 0.3]}
  input: {min: 2, max: 4}
  rate: {min: -0.3, max: 0.3}             # in one step
  soft: {speed: 100}                      # the weight on its squared excess
cost: {Q: [10, 1], R: 0.1, rate: 0.5}
offset_free: 2                            # seconds
terminal: invariant
reference: [10.5, 0]
