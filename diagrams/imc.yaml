# Internal model control, u = P⁻¹(r − y + P(u)) with P = P1 + P2: Figure 1 of the paper.
# Its algebraic loop has a solution only with a plant whose y(k) depends on u(k).
blockflow: 1
params:
  model: {fit: example1_experiment, memory: 5, dt: null}
inputs: [r, y]
blocks:
  error: {type: Sum, signs: +-}
  v: {type: Sum, signs: ++}
  inverse: {file: inverse, params: {model: $model}}
  p1: {type: P1, model: $model}
  p2: {type: P2, model: $model}
  p: {type: Sum, signs: ++}
wires:
  - r -> error -> v -> inverse
  - y -> error.u2
  - inverse -> p1 -> p -> v.u2
  - inverse -> p2 -> p.u2
outputs: {u: inverse}
