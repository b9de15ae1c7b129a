# Theorem 2 for a sampled plant, whose y(k) does not depend on u(k). P1(u) is fed back one sample
# late, so that u(k) = u(k − 1) + P1⁻¹(r − y)(k), and there is no algebraic loop.
blockflow: 1
params:
  model: {fit: example1_experiment, memory: 5, dt: null}
inputs: [r, y]
blocks:
  error: {type: Sum, signs: +-}
  v: {type: Sum, signs: ++}
  p1_inverse: {type: P1Inverse, model: $model}
  p1: {type: P1, model: $model}
  late: {type: UnitDelay}
wires:
  - r -> error -> v -> p1_inverse
  - y -> error.u2
  - p1_inverse -> p1 -> late -> v.u2
outputs: {u: p1_inverse}
