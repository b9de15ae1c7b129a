# Format version 1. This file must load, to these results, for good: do not edit it.
blockflow: 1
name: sample
dt: 1/$rate
steps: 4
params: {rate: 2, gains: [1, -$rate], seed: 5}
inputs: {d: 1}
blocks:
  ramp: {type: Function, f: $rate * t + u}
  vector: {type: Constant, value: $gains}
  one: {type: Constant, value: 1}
  counter: &counter
    inputs: [u]
    enable: {port: run, states: held, outputs: held}
    blocks:
      sum: {type: DiscreteIntegrator, gain: $rate, method: backward, upper: .inf}
    wires: [u -> sum]
    outputs: {y: sum}
  slow: {<<: *counter, dt: 1}
wires:
  - d -> ramp -> counter.run
  - one -> counter
  - one -> slow.u
  - one -> slow.run
outputs: {ramp: ramp, vector: vector, count: counter.y, slow: slow}
