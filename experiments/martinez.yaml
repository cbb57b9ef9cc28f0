title: "Martínez-Delgado: absorption curves, under the paper's random split and split in time"
note: >-
  One LSTM for each person forecasts 60 minutes ahead. The paper deals overlapping windows at random to training and
  test, so the network has seen each test window's neighbours. Every seed deals them anew. As in the paper, the last
  of 150 epochs is tested. Unlike it, nights without acceleration are kept. In D1NAMO the logs of 001, 006 and 008 seem
  to be a day out of step with their glucose, and curves of the wrong day cannot help. read.shift_days=true moves them;
  the warnings below say for each of these people whether it did.
paper:
  citation: >-
    Martínez-Delgado et al. 2021, Sensors 21:5273, doi:10.3390/s21165273, tables 6 and 7;
    its ANOVA has F = 12.98, p = 1.85e-13
  data: the daytime windows of six D1NAMO people, with acceleration, under the random split
  unit: mmol/L
  people: ["001", "002", "004", "006", "007", "008"]
layout: d1namo
describe: [cohort, examples, curves, signals]
seeds: 10
split_by_seed: true
people: each

settings:
  unit: mmol/L
  model: lstm
  trainer: {side_by_side: true}
  simulation: {subjects: 6, days: 4}
  inputs: {history_min: 120, horizons_min: [60], context: [], static: []}
  network: {hidden: 56, head: []}
  training:
    {loss: rmse, optimizer: adam, learning_rate: 1.0e-3, weight_decay: 0, batch_size: 16, schedule: constant,
     epochs: 150, patience: 150, keep_weights: last}

matrix:
  inputs:
    1 raw insulin: {inputs.past: [acceleration, bolus, long_acting]}
    2 exponential insulin: {inputs.past: [acceleration, bolus:exp-fast, long_acting:exp-slow]}
    3 Haiya insulin: {inputs.past: [acceleration, bolus:haiya-lispro, long_acting:exp-slow]}
    4 exponential, raw food: {inputs.past: [acceleration, bolus:exp-fast, long_acting:exp-slow, calories]}
    5 exponential, food curve: {inputs.past: [acceleration, bolus:exp-fast, long_acting:exp-slow, calories:food]}
    6 Haiya, food curve: {inputs.past: [acceleration, bolus:haiya-lispro, long_acting:exp-slow, calories:food]}
    7 profiles, food curve: {inputs.past: [acceleration, bolus:profile-lispro, long_acting:profile-nph, calories:food]}
  activity:
    without activity: {inputs.past: [bolus, long_acting]}
  split:
    random windows: {split.kind: random}
    split in time: {split.kind: time}

tables:
  - name: configurations
    title: The seven configurations (table 6)
    rows: {inputs: all}
    columns: {split: all}
    against: [1 raw insulin, persistence]
    pairs: {"5 exponential, food curve": 2 exponential insulin}
    tests: [anova, friedman]
    by_person: true
    extremes: true
    seed_boxes: true
    trace: day
    published:
      1 raw insulin: [0.863, null]
      2 exponential insulin: [0.579, null]
      3 Haiya insulin: [0.580, null]
      4 exponential, raw food: [0.588, null]
      5 exponential, food curve: [0.510, null]
      6 Haiya, food curve: [0.565, null]
      7 profiles, food curve: [0.515, null]
    published_extremes:
      random windows:
        1 raw insulin: [0.587, 0.304, 1.268, 1.844]
        2 exponential insulin: [0.460, 0.251, 0.766, 1.095]
        3 Haiya insulin: [0.472, 0.267, 0.790, 1.220]
        4 exponential, raw food: [0.418, 0.218, 0.805, 1.266]
        5 exponential, food curve: [0.393, 0.220, 0.657, 0.882]
        6 Haiya, food curve: [0.481, 0.217, 0.678, 1.079]
        7 profiles, food curve: [0.394, 0.235, 0.709, 1.005]
  - name: activity
    title: Activity (table 7)
    note: If the data has no acceleration, the two rows differ only by chance.
    rows:
      - {inputs: 1 raw insulin, label: with activity}
      - {activity: without activity}
    columns: {split: all}
    pairs: {with activity: without activity}
    extremes: true
    seed_boxes: true
    published:
      with activity: [0.863, null]
      without activity: [1.159, null]
    published_extremes:
      random windows:
        with activity: [0.587, 0.304, 1.268, 1.844]
        without activity: [0.907, 0.657, 1.500, 2.226]

quick:
  seeds: 1
  settings:
    training: {epochs: 40, batch_size: 64, schedule: one-cycle, learning_rate: 2.0e-2}
