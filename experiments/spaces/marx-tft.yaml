# Marx's grid for the Temporal Fusion Transformer.
model: tft
split: {kind: last-days, test_days: 1, validation_days: 1, day_start_hour: 7, record_days: 6}
inputs:
  history_min: 120
  horizons_min: [30]
  past: [bolus, long_acting, activity:start, carbs.fast, carbs.slow, carbs.mixed]
  context: []
  static: camp-11
network: {hidden: 64, heads: 2, dropout: 0.2, selection: lim, variable_hidden: 8, point_output: false}
training:
  {optimizer: adam, learning_rate: 1.0e-3, weight_decay: 0, batch_size: 256, schedule: constant,
   epochs: 50, patience: 5, monitor: loss, min_gain: 1.0e-4, gradient_clip: 0.1}
tune:
  sampler: grid
  pruner: none
  space:
    network.hidden: [64, 128]
    network.heads: [2, 4]
    network.dropout: [0.2, 0.4]
    training.batch_size: [32, 256]
