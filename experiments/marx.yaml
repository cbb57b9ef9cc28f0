title: "Marx: static features in recurrent networks and the TFT, for children"
note: >-
  Of each child's last 6 days, the last tests and the one before validates. A plus marks a network with all static
  features; persistence is the paper's Identity. Sizes are chosen on validation data. As in the paper, only networks that
  concatenate the static features have a deep head, and a table of its own tells the two apart. Unlike the paper,
  15-minute sensors are not interpolated (but for the last table), networks start afresh on each window, and scores are
  means over children; the paper's are pooled, as in the folded tables. The ridge regression is not in the paper.
paper:
  citation: Marx et al. 2023, Front. Pediatr. 11:1296904, doi:10.3389/fped.2023.1296904, figures quoted in its text
  data: 14 children at a one-week sports camp
  unit: mmol/L
layout: camp
describe: [cohort]
seeds: 3

settings:
  unit: mmol/L
  bands: false
  trainer: {side_by_side: true}
  simulation: {subjects: 14, days: 6}
  split: {kind: last-days, test_days: 1, validation_days: 1, day_start_hour: 7, record_days: 6}
  inputs:
    history_min: 120
    past: [bolus, long_acting, activity:start, carbs.fast, carbs.slow, carbs.mixed]
    context: []
    static: []
  training:
    {loss: mse, optimizer: adam, learning_rate: 1.0e-3, weight_decay: 1.0e-3, batch_size: 256, schedule: constant,
     epochs: 200, patience: 200}

matrix:
  network:
    RNN: {model: rnn}
    GRU: {model: gru}
    LSTM: {model: lstm}
    DRNN: {model: drnn}
    DGRU: {model: dgru}
    DLSTM: {model: dlstm}
    TFT:
      model: tft
      # The paper leaves the variables' width to PyTorch Forecasting, in which it is 8.
      network: {selection: lim, variable_hidden: 8, point_output: false}
      training: {weight_decay: 0, epochs: 50, patience: 5, monitor: loss, min_gain: 1.0e-4, gradient_clip: 0.1}
    linear: {model: linear, network.trained: true}
    ridge: {model: linear}
  fusion:
    none: {network: {fusion: none, head: []}}
    init: {network: {fusion: init, head: []}}
    cat: {network: {fusion: cat, head: tapered}}
    both: {network: {fusion: both, head: tapered}}
  head:
    deep head: {network.head: tapered}
  features:
    6 features: {inputs.static: camp-6}
    11 features: {inputs.static: camp-11}
  size:
    3 × 16: {network: {layers: 3, hidden: 16}}
    3 × 32: {network: {layers: 3, hidden: 32}}
    5 × 16: {network: {layers: 5, hidden: 16}}
    5 × 32: {network: {layers: 5, hidden: 32}}
  width:
    64 units: {network.hidden: 64}
    128 units: {network.hidden: 128}
  network.heads: [2, 4]
  network.dropout: [0.2, 0.4]
  training.batch_size: [32, 256]
  horizon:
    30 min: {inputs.horizons_min: [30], score.horizon_min: 30}
    60 min: {inputs.horizons_min: [60], score.horizon_min: 60}
    120 min: {inputs.horizons_min: [120], score.horizon_min: 120}
  hours:
    night: {score.night: true, inputs.history_min: 720}
  sensor:
    as recorded: {}
    interpolated: {split.interpolate: true}

tables:
  - name: fusion
    title: Static fusion at 30 minutes (figure 4)
    where: {horizon: 30 min, size: best}
    rows:
      - {fusion: none}
      - {fusion: [init, cat, both], features: all}
    columns: {network: [RNN, GRU, LSTM, DRNN, DGRU, DLSTM]}
    against: [none]
    published:
      none: [1.80, 1.69, 1.74, null, null, null]
      cat, 11 features: [1.71, 1.66, 1.66, null, 1.68, null]
      persistence: [2.03, 2.03, 2.03, 2.03, 2.03, 2.03]
    note: The paper's text gives its best concatenating networks, with 6 or 11 features, and their gain over none.
  - name: head
    title: The deep head or the static features, at 30 minutes
    note: The paper's networks gain both at once. "none, deep head" has the head without the features.
    where: {horizon: 30 min, size: best}
    rows:
      - {fusion: none}
      - {fusion: none, head: deep head}
      - {fusion: both, features: 11 features}
    columns: {network: [RNN, GRU, LSTM, DGRU]}
    against: [none]
    pairs: {"both, 11 features": "none, deep head"}
  - name: full-day
    title: Full day (table 3)
    rows: &models
      - {network: [linear, ridge]}
      - {network: [RNN, GRU, LSTM, DGRU], fusion: none, size: best, label: "{network}"}
      - {network: [RNN, GRU, LSTM, DGRU], fusion: both, features: 11 features, size: best, label: "{network}+"}
      - &tft {network: TFT, width: best, network.heads: best, network.dropout: best, training.batch_size: best}
      - {<<: *tft, features: 11 features, label: TFT+}
    columns: {horizon: all}
    against: [linear, ridge]
    costs: true
    pairs: &plus {RNN+: RNN, GRU+: GRU, LSTM+: LSTM, DGRU+: DGRU, TFT+: TFT}
    published:
      GRU+: [1.66, null, null]
      LSTM+: [1.66, null, null]
      persistence: [2.03, null, null]
  - name: night
    title: Night, 7 p.m. to 7 a.m. (table 3)
    where: {hours: night}
    rows: *models
    columns: {horizon: all}
    against: [linear, ridge]
    pairs: *plus
    published:
      GRU+: [1.50, null, null]
      LSTM+: [1.50, null, null]
  - name: others.full-day
    title: Full day, MAPE and R² (table 3)
    rows: *models
    columns: &others {score.metric: [mape, r2], horizon: all}
    published:
      LSTM: [null, null, null, 0.71, null, null]
      LSTM+: [null, null, null, 0.74, null, null]
      persistence: [20.10, null, null, null, null, null]
  - name: others.night
    title: Night, MAPE and R² (table 3)
    where: {hours: night}
    rows: *models
    columns: *others
  - name: children
    title: Each child at 30 minutes (table 4)
    rows: *models
    columns: {horizon: 30 min}
    by_person: true
    published: {LSTM: [1.64], LSTM+: [1.58]}
  - name: parkes
    title: Parkes grids (figures 5 and 6)
    note: >-
      In the paper, on other data, zone A holds 55.9% (RNN), 77.7% (RNN+), 77.4% (TFT) and 77.3% (TFT+) of the points
      at 30 minutes, and 56.2% (RNN), 62.0% (RNN+) and 61.0% (TFT+) at 60.
    rows:
      - {network: RNN, fusion: none, size: best, label: RNN}
      - {network: RNN, fusion: both, features: 11 features, size: best, label: RNN+}
      - *tft
      - {<<: *tft, features: 11 features, label: TFT+}
    columns: {horizon: [30 min, 60 min]}
    parkes: [RNN, RNN+, TFT, TFT+]
  - name: interpolation
    title: The paper's interpolation, at 30 minutes
    note: Interpolating a 15-minute sensor to 5 minutes lets a later reading into the input.
    where: {horizon: 30 min}
    rows:
      - {network: linear}
      - {network: LSTM, fusion: both, features: 11 features, size: best, label: LSTM+}
    columns: {sensor: all}

# One size, one seed, a short schedule, and one network for all three horizons and for the night.
quick:
  seeds: 1
  only:
    size: [3 × 16]
    width: [64 units]
    network.heads: [heads=2]
    network.dropout: [dropout=0.2]
    training.batch_size: [batch_size=256]
  settings:
    # The last 24 hours hold a whole night, whenever a record ends.
    split: {day_start_hour: null}
    inputs: {history_min: 120, horizons_min: [30, 60, 120]}
    training: {epochs: null, steps: 360, optimizer: adamw, schedule: one-cycle, learning_rate: 1.0e-2}
  matrix:
    width:
      64 units: {network.hidden: 16}
