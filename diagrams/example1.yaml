# Example 1 of the paper: the experiment, the fit, and exact tracking by Theorem 2.
# Try --swap controller=imc for Figure 1, or --set amplitude=2 for a reference out of reach.
blockflow: 1
steps: 200
params:
  memory: 5
  amplitude: 1
  model: {fit: example1_experiment, memory: $memory, dt: null}  # null: for any sample time
blocks:
  r: {type: Sine, amplitude: $amplitude, frequency: 1/50}
  controller: {file: imc_reduced, params: {model: $model}}
  plant: {file: example1_plant}
wires:
  - r -> controller.r
  - controller -> plant -> controller.y
outputs: {r: r, y: plant, u: controller}
