# Mohebbi's search: 15 Bayesian trials of the population LSTM over its size, dropout and window, starting at the
# paper's winner. The paper gives the bounds only in a figure; these are our own, around that winner.
model: lstm
split: {kind: people, test: 0.3, validation: 0.1, test_days: 7, record_days: 14, min_coverage: 0.7}
inputs: {history_min: 120, horizons_min: [15, 30, 45, 60, 90], static: []}
network: {hidden: 64, layers: 2, bidirectional: true, dropout: 0.0, head: [64]}
training:
  {output: autoregressive, loss: rmse, optimizer: radam, learning_rate: 1.0e-3, weight_decay: 0, batch_size: 64,
   stride_min: 20, complete_windows: true, epochs: 200, schedule: plateau, plateau_patience: 10, patience: 20}
tune:
  trials: 15
  pruner: none
  space:
    network.hidden: [16, 32, 64, 128]
    network.layers: {low: 1, high: 3}
    network.bidirectional: [false, true]
    network.dropout: {low: 0.0, high: 0.5}
    inputs.history_min: {low: 30, high: 240, step: 30}
