# What a search in a model's own space tries first. Each change is made to the best trial so far, so those that help
# add up. Every value lies in the model's space. The costly changes come last, since the later trials inherit them.
forecast:
  hybrid:
    - {training.loss: mse}
    - {network.dropout: 0.4}
    - {training.steps: 2000}
    - {training.learning_rate: 0.008, training.weight_decay: 0.6}
    - {network.members: 8}
  rnn: &recurrent
    - &adaptive {inputs.context: [auto, adaptive]}
    # The context tells a network which day it is. A short schedule with strong decay keeps it from learning days by heart.
    - &brief {training.steps: 700, training.learning_rate: 0.008, training.weight_decay: 1.0}
    - {inputs.history_min: 60, network.head: [128]}
    - &stronger_decay {training.weight_decay: 2.5}
    - &longer {training.steps: 2100}
    - &ensemble {training.ensemble: 3}
  gru: *recurrent
  lstm: *recurrent
  drnn: *recurrent
  dgru: *recurrent
  dlstm: *recurrent
  nbeats: *recurrent
  tft: [*adaptive, *brief, *stronger_decay, *longer, *ensemble]
recommend:
  corrector:
    - {training.loss: mae}
    - {training.steps: 300, training.learning_rate: 0.001}
    - {training.weight_decay: 3.0}
    - {network.hidden: 64, network.layers: 2}
