# The room model of marwasha/AdaptiveThermostat, as its heat balance: 30 steps of ten minutes.
# The source previews the weather. Added here: a bounded weather in its place.
format: 1
sample_time: 600
horizon: 30
states: [sensor, air, heater, envelope]
inputs: [duty]
parameters:
  Ci: 0.0928*3600
  Ce: 3.32*3600
  Ch: 0.889*3600
  Cs: 0.0549*3600
  Rie: 0.897
  Rea: 4.38
  Rih: 0.146
  Ris: 1.89
  Aw: 5.75
  Ae: 3.87
  power: 5.1
  ambient: [2, 8]
  sun: [0, 0.06]
model:
  time: continuous
  dynamics:
    sensor: (air - sensor)/(Ris*Cs)
    air: ((sensor - air)/Ris + (heater - air)/Rih + (envelope - air)/Rie + Aw*sun)/Ci
    heater: ((air - heater)/Rih + power*duty)/Ch
    envelope: ((air - envelope)/Rie + (ambient - envelope)/Rea + Ae*sun)/Ce
constraints:
  state: {min: {sensor: 20}, max: {sensor: 22}}
  input: {min: 0, max: 1}
  soft: {sensor: 10000}
cost: {Q: {sensor: 1}, R: 1}
terminal: invariant
reference: {sensor: 21}
simulation: {initial_state: [20, 20, 20, 20]}
