# The diagram of snapshot-1.pickle, which was taken at tick 5 with seed 3, after setting g.gain to 2.
blockflow: 1
dt: 0.5
blocks:
  clock: {type: Clock}
  late: {type: Delay, samples: 3}
  e: {type: Sum, signs: +-}
  g: {type: Gain, gain: 1}
  total: {type: Integrator}
  noise: {type: UniformNoise, low: 0, high: 1}
  slow:
    dt: 1
    inputs: [u]
    blocks: {last: {type: UnitDelay}}
    wires: [u -> last]
    outputs: {y: last}
wires: [clock -> late -> e -> g -> e.u2, clock -> total, clock -> slow]
outputs: {e: e, total: total, slow: slow, noise: noise}
