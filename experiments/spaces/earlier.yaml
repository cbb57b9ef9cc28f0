# The spaces that have since changed. A search that was stored under one of them resumes in it, so they stay as they are.
forecast:
  hybrid:
    network.hidden: [64, 96, 128, 160]
    network.dropout: {low: 0.0, high: 0.4}
    training.learning_rate: {low: 1.0e-3, high: 1.0e-2, log: true}
    training.weight_decay: {low: 0.02, high: 1.0, log: true}
    training.steps: {low: 500, high: 2000, step: 100}
  rnn: &recurrent
    network.hidden: [16, 32, 48, 64]
    network.dropout: {low: 0.0, high: 0.3}
    network.head: [[64], [128], [128, 64]]
    training.learning_rate: &rate {low: 1.0e-3, high: 1.5e-2, log: true}
    training.weight_decay: &decay {low: 0.01, high: 1.0, log: true}
  gru: *recurrent
  lstm: *recurrent
  drnn: &dilated
    network.hidden: [16, 24, 32]
    network.layers: [2, 3, 4]
    network.dropout: {low: 0.0, high: 0.3}
    training.learning_rate: *rate
    training.weight_decay: *decay
  dgru: *dilated
  dlstm: *dilated
  tft:
    network.hidden: [8, 16, 24]
    network.heads: [1, 2, 4]
    network.dropout: {low: 0.0, high: 0.3}
    training.learning_rate: *rate
    training.weight_decay: *decay
  nbeats:
    network.blocks: {low: 1, high: 5}
    network.hidden: [null, 64, 192]
    network.dropout: {low: 0.0, high: 0.3}
    network.block_losses: [false, true]
    training.learning_rate: *rate
    training.weight_decay: *decay
recommend:
  corrector:
    network.hidden: [16, 32, 64]
    network.layers: {low: 1, high: 3}
    network.dropout: {low: 0.0, high: 0.5}
    training.learning_rate: {low: 1.0e-3, high: 1.0e-2, log: true}
    training.weight_decay: {low: 0.03, high: 3.0, log: true}
    finetune.learning_rate: {low: 2.0e-4, high: 5.0e-3, log: true}
