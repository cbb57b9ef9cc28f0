# Beauchamp's ranges for the N-BEATS stack, searched together; the paper tuned one after another.
# SCENARIO picks the scenario.
task: recommend
model: nbeats
split: {kind: last-days, test_days: 10, validation_days: 10}
recommend: {same_people: true}
training: {epochs: 500}
finetune: {epochs: 500}
tune:
  trials: 30
  space:
    training.learning_rate: {low: 2.0e-4, high: 0.1, log: true}
    network.blocks: {low: 1, high: 10}
    network.layers: {low: 1, high: 5}
    network.dropout: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]
