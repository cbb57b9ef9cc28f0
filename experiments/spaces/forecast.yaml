# What `tune` searches for each forecaster: a list of choices, or {low, high, log, step}. A list gains the default.
# When a model's space changes, the one that it had belongs in earlier.yaml.
hybrid:
  network.members: [4, 8]
  network.hidden: [64, 96, 128, 160]
  network.dropout: {low: 0.0, high: 0.5}
  training.learning_rate: {low: 1.0e-3, high: 1.5e-2, log: true}
  training.weight_decay: {low: 0.05, high: 2.0, log: true}
  training.steps: {low: 500, high: 2500, step: 100}
  training.loss: [huber, mse]
persistence: {}
linear:
  inputs.history_min: [30, 60, 120, 180]
  network.penalty: [null, 10.0, 1000.0]
arima:
  network.max_p: [2, 3, 5]
  network.max_d: [0, 1]
  network.fit_days: [3, 7, 14]
lightgbm:
  network.leaves: {low: 15, high: 127, log: true}
  network.learning_rate: {low: 0.03, high: 0.15, log: true}
  network.min_leaf: {low: 20, high: 500, log: true}
  network.feature_fraction: {low: 0.2, high: 0.7}
rnn: &recurrent
  <<: &neural
    inputs.context: [[auto, adaptive]]
    inputs.history_min: [60, 120]
    network.dropout: {low: 0.0, high: 0.3}
    training.learning_rate: {low: 1.0e-3, high: 1.5e-2, log: true}
    training.weight_decay: {low: 0.05, high: 4.0, log: true}
    training.steps: {low: 400, high: 2800, step: 100}
    training.loss: [huber, mse]
    training.ensemble: [1, 3]
  network.hidden: [16, 32, 48, 64]
  network.head: [[64], [128], [128, 64]]
gru: *recurrent
lstm: *recurrent
drnn: &dilated
  <<: *neural
  network.hidden: [16, 24, 32]
  network.layers: [2, 3, 4]
  network.head: [[64], [128]]
dgru: *dilated
dlstm: *dilated
tft:
  <<: *neural
  network.hidden: [8, 16, 24]
  network.heads: [1, 2, 4]
nbeats:
  <<: *neural
  network.blocks: {low: 1, high: 5}
  network.hidden: [null, 64, 192]
  network.block_losses: [false, true]
