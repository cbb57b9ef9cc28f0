title: "Beauchamp: carb and bolus recommenders"
note: >-
  Each network is trained on everyone and fine-tuned for each person, at the sizes of the paper's tables 9 and 10.
  "mean" averages the seeds, and "best" takes for each person the seed with the least validation MAE. The paper scores
  neither the carb ratio of the training part, which has the same information as these networks, nor the recent ratio,
  which follows the person's last 10 doses. Those are the baselines to beat. As in the paper, the inertial and
  unrestricted columns are of the same people, and carbs without a bolus are scored for those with 50 such meals.
paper:
  citation: Beauchamp et al. 2021, Sensors 21:3303, doi:10.3390/s21093303, tables 5 to 8, 11 and 12
  data: the 12 adults of OhioT1DM
layout: ohio
describe: [examples]
seeds: 10

settings:
  task: recommend
  trainer: {side_by_side: true}
  simulation: {subjects: 12, days: 56}
  split: {kind: last-days, test_days: 10, validation_days: 10}
  recommend: {averages: all, same_people: true}
  # The paper stops after 10 epochs without a gain, and sets no limit. This one is only a safeguard.
  training: {epochs: 500}
  finetune: {epochs: 500}

matrix:
  scenario:
    carbs: {scenario: carbs}
    carbs-no-bolus: {scenario: carbs-no-bolus, recommend.min_logged_events: 50}
    bolus: {scenario: bolus}
    bolus-given-carbs: {scenario: bolus-given-carbs}
  recommend.examples: [inertial, unrestricted]
  model:
    LSTM: {model: lstm}
    N-BEATS: {model: nbeats}
  score.seeds: [mean, best]
  meals:
    raw: {recommend.anchor_meals: false}
    anchored, scored without added meals: {recommend.score_added_meals: false}
    anchored: {}
  first state:
    without s1: {network.first_state: false}
    with s1: {}
  last layer:
    separate: {network.joint_output: false}
    joint: {}
  horizon:
    30 min: {recommend.horizons_min: [30], score.horizon_min: 30}
    45 min: {recommend.horizons_min: [45], score.horizon_min: 45}
    60 min: {recommend.horizons_min: [60], score.horizon_min: 60}
    75 min: {recommend.horizons_min: [75], score.horizon_min: 75}
    90 min: {recommend.horizons_min: [90], score.horizon_min: 90}
  trained on:
    one horizon: {}
    all horizons: {recommend.horizons_min: [30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90]}

tables:
  - &table11
    name: table-11.carbs
    title: Carbs (table 11)
    where: {scenario: carbs}
    rows: {model: all, score.seeds: all}
    columns: {recommend.examples: all, score.metric: [rmse, mae]}
    against: [global average, time of day, carb ratio, recent ratio]
    pairs: {"N-BEATS, mean": "LSTM, mean", "N-BEATS, best": "LSTM, best"}
    tests: [t-test]
    error_boxes: ["N-BEATS, mean"]
    published:
      global average: [20.90, 17.30, 20.68, 17.10]
      time of day: [20.01, 15.78, 19.82, 15.68]
      LSTM, mean: [11.55, 7.81, 10.99, 7.40]
      LSTM, best: [10.95, 7.50, 10.50, 7.31]
      N-BEATS, mean: [9.79, 6.45, 10.34, 7.04]
      N-BEATS, best: [9.92, 6.56, 10.07, 6.75]
  - <<: *table11
    name: table-11.carbs-no-bolus
    title: Carbs without a bolus (table 11)
    where: {scenario: carbs-no-bolus}
    published:
      global average: [15.92, 13.71, 14.66, 12.19]
      time of day: [15.55, 13.45, 14.27, 11.93]
      LSTM, mean: [14.02, 11.47, 14.70, 12.27]
      LSTM, best: [13.75, 10.92, 14.94, 12.57]
      N-BEATS, mean: [13.76, 11.42, 13.69, 11.09]
      N-BEATS, best: [14.52, 11.78, 14.17, 11.47]
  - <<: *table11
    name: table-11.bolus
    title: Bolus (table 11)
    where: {scenario: bolus}
    published:
      global average: [2.40, 2.13, 2.84, 2.30]
      time of day: [2.21, 1.86, 2.71, 2.17]
      LSTM, mean: [1.75, 1.35, 1.53, 1.10]
      LSTM, best: [1.70, 1.30, 1.50, 1.05]
      N-BEATS, mean: [1.56, 1.20, 1.49, 1.04]
      N-BEATS, best: [1.65, 1.26, 1.51, 1.03]
  - <<: *table11
    name: table-11.bolus-given-carbs
    title: Bolus given carbs (table 11)
    where: {scenario: bolus-given-carbs}
    published:
      global average: [3.00, 2.35, 3.04, 2.39]
      time of day: [2.87, 2.21, 2.90, 2.25]
      LSTM, mean: [1.02, 0.73, 1.00, 0.73]
      LSTM, best: [0.94, 0.67, 1.00, 0.72]
      N-BEATS, mean: [0.89, 0.65, 1.11, 0.82]
      N-BEATS, best: [0.85, 0.61, 1.06, 0.78]

  - &anchoring
    name: table-5
    title: Meal anchoring, carbs (table 5)
    note: >-
      N-BEATS, unrestricted. Anchoring moves and adds meals, so the rows cannot share their points. "best" is chosen on
      the very data that scores it, as in the paper.
    where: {scenario: carbs, model: N-BEATS, recommend.examples: unrestricted, score.part: validation}
    rows: {meals: all}
    columns: {score.seeds: all, score.metric: [rmse, mae]}
    same_points: false
    against: [raw]
    tests: [t-test]
    published:
      raw: [13.42, 10.32, 12.32, 9.28]
      anchored, scored without added meals: [9.38, 6.59, 8.48, 5.90]
      anchored: [8.84, 6.16, 8.12, 5.53]
  - <<: *anchoring
    name: table-6
    title: Meal anchoring, bolus (table 6)
    where: {scenario: bolus, model: N-BEATS, recommend.examples: unrestricted, score.part: validation}
    rows: {meals: [raw, anchored]}
    published:
      raw: [1.85, null, 1.81, 1.32]
      anchored: [1.30, 0.92, 1.22, 0.84]
  - name: table-7
    title: The first LSTM's state s1 as an input of the dense layers (table 7)
    note: Unrestricted examples.
    where: {recommend.examples: unrestricted, score.part: validation}
    rows: {model: all, first state: all}
    columns: &both {scenario: [carbs, bolus], score.metric: [rmse, mae]}
    pairs: {"LSTM, with s1": "LSTM, without s1", "N-BEATS, with s1": "N-BEATS, without s1"}
    tests: [t-test]
    published:
      LSTM, without s1: [10.14, 7.56, 1.33, 0.97]
      LSTM, with s1: [8.99, 6.57, 1.41, 1.03]
      N-BEATS, without s1: [10.27, null, 1.33, null]
      N-BEATS, with s1: [8.84, 6.16, 1.30, 0.92]
  - name: table-8
    title: A separate or joint last layer for backcast and forecast (table 8)
    note: N-BEATS, unrestricted examples.
    where: {model: N-BEATS, recommend.examples: unrestricted, score.part: validation}
    rows: {last layer: all}
    columns: *both
    pairs: {joint: separate}
    tests: [t-test]
    published:
      separate: [8.77, 6.48, 1.32, 0.94]
      joint: [8.84, 6.16, 1.30, 0.92]

  - &table12
    name: table-12.carbs.rmse
    title: One horizon or all, carbs, RMSE (table 12)
    note: N-BEATS, inertial examples. The average is over the people who have examples at every horizon.
    where: {scenario: carbs, model: N-BEATS}
    rows: {trained on: all, score.seeds: all}
    columns: {horizon: all}
    average: true
    pairs: {"all horizons, mean": "one horizon, mean", "all horizons, best": "one horizon, best"}
    tests: [t-test]
    published:
      one horizon, mean: [9.74, 10.24, 10.06, 10.52, 9.82, 10.08]
      all horizons, mean: [9.96, 9.98, 9.84, 9.55, 9.37, 9.74]
      one horizon, best: [9.92, 10.39, 10.21, 10.62, 9.92, 10.21]
      all horizons, best: [9.84, 9.94, 10.02, 9.76, 9.43, 9.80]
  - <<: *table12
    name: table-12.carbs.mae
    title: One horizon or all, carbs, MAE (table 12)
    where: {scenario: carbs, model: N-BEATS, score.metric: mae}
    published:
      one horizon, mean: [6.72, 6.89, 6.85, 7.19, 6.73, 6.88]
      all horizons, mean: [6.57, 6.56, 6.50, 6.30, 6.22, 6.43]
      one horizon, best: [6.70, 6.90, 6.88, 7.18, 6.66, 6.86]
      all horizons, best: [6.50, 6.56, 6.57, 6.34, 6.08, 6.41]
  - <<: *table12
    name: table-12.bolus.rmse
    title: One horizon or all, bolus, RMSE (table 12)
    where: {scenario: bolus, model: N-BEATS}
    published:
      one horizon, mean: [1.82, 1.57, 1.51, 1.37, 1.40, 1.53]
      all horizons, mean: [1.75, 1.61, 1.47, 1.38, 1.28, 1.50]
      one horizon, best: [1.77, 1.54, 1.51, 1.38, 1.34, 1.51]
      all horizons, best: [1.72, 1.75, 1.58, 1.45, 1.44, 1.59]
  - <<: *table12
    name: table-12.bolus.mae
    title: One horizon or all, bolus, MAE (table 12)
    where: {scenario: bolus, model: N-BEATS, score.metric: mae}
    published:
      one horizon, mean: [1.42, 1.24, 1.24, 1.10, 1.17, 1.23]
      all horizons, mean: [1.33, 1.24, 1.17, 1.10, 1.03, 1.17]
      one horizon, best: [1.37, 1.21, 1.23, 1.10, 1.11, 1.20]
      all horizons, best: [1.28, 1.33, 1.23, 1.12, 1.13, 1.22]
  - <<: *table12
    name: table-12.bolus-given-carbs.rmse
    title: One horizon or all, bolus given carbs, RMSE (table 12)
    where: {scenario: bolus-given-carbs, model: N-BEATS}
    published:
      one horizon, mean: [0.98, 0.91, 0.91, 0.95, 0.93, 0.94]
      all horizons, mean: [0.95, 0.87, 0.86, 0.87, 0.86, 0.88]
      one horizon, best: [0.94, 0.91, 0.92, 0.93, 0.91, 0.92]
      all horizons, best: [0.94, 0.84, 0.82, 0.82, 0.83, 0.85]
  - <<: *table12
    name: table-12.bolus-given-carbs.mae
    title: One horizon or all, bolus given carbs, MAE (table 12)
    where: {scenario: bolus-given-carbs, model: N-BEATS, score.metric: mae}
    published:
      one horizon, mean: [0.73, 0.69, 0.69, 0.74, 0.72, 0.71]
      all horizons, mean: [0.68, 0.65, 0.65, 0.65, 0.64, 0.65]
      one horizon, best: [0.69, 0.69, 0.68, 0.71, 0.70, 0.69]
      all horizons, best: [0.66, 0.62, 0.59, 0.61, 0.61, 0.62]

# One seed of small networks on a short schedule, two horizons of table 12, and the standard split, which suits
# records of any length.
quick:
  seeds: 1
  only:
    score.seeds: [mean]
    horizon: [30 min, 90 min]
  settings:
    simulation: {subjects: 8, days: 28}
    split: {kind: time}
    recommend: {min_logged_events: 0}
    network: {state: 16, blocks: 2, layers: 2, dropout: 0.1}
    training: {epochs: 12, schedule: one-cycle, learning_rate: 1.0e-2}
    finetune: {epochs: 6, learning_rate: 2.0e-3, patience: 3}
