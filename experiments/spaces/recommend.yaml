# What `tune` searches for each recommender: a list of choices, or {low, high, log, step}. A list gains the default.
# network.min_slope stays out: the error is least where the amount ignores the target.
corrector:
  network.hidden: [16, 32, 64]
  network.layers: {low: 1, high: 3}
  network.dropout: {low: 0.0, high: 0.5}
  training.learning_rate: {low: 5.0e-4, high: 1.0e-2, log: true}
  training.weight_decay: {low: 0.03, high: 3.0, log: true}
  training.steps: {low: 200, high: 1200, step: 100}
  training.loss: [huber, mae, mse]
  finetune.learning_rate: {low: 2.0e-4, high: 5.0e-3, log: true}
lstm: &chain
  network.layers: {low: 1, high: 5}
  network.dropout: {low: 0.0, high: 0.5}
  training.learning_rate: {low: 5.0e-4, high: 1.0e-2, log: true}
  finetune.learning_rate: {low: 2.0e-4, high: 5.0e-3, log: true}
nbeats:
  <<: *chain
  network.blocks: {low: 1, high: 5}
global-average: {}
time-of-day: {}
carb-ratio: {}
