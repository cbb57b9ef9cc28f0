# Marx's grid for a recurrent network. MODEL picks another of rnn, gru, lstm, drnn, dgru and dlstm.
model: lstm
split: {kind: last-days, test_days: 1, validation_days: 1, day_start_hour: 7, record_days: 6}
inputs:
  history_min: 120
  horizons_min: [30]
  past: [bolus, long_acting, activity:start, carbs.fast, carbs.slow, carbs.mixed]
  context: []
  static: camp-11
network: {hidden: 32, layers: 3, fusion: both, head: tapered}
training:
  {loss: mse, optimizer: adam, learning_rate: 1.0e-3, weight_decay: 1.0e-3, batch_size: 256, schedule: constant,
   epochs: 200, patience: 200}
tune:
  sampler: grid
  pruner: none
  space:
    network.layers: [3, 5]
    network.hidden: [16, 32]
