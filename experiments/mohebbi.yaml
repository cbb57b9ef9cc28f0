title: "Mohebbi: population, fine-tuned and personal LSTMs against ARIMA"
note: >-
  Glucose alone, from each person's last 14 days, less the days with 70% of their readings or fewer. 30% of the people
  are held out and tested on their last 7 days; personal models learn from the 1, 3 or 7 days before.
paper:
  citation: >-
    Mohebbi et al., Short Term Blood Glucose Prediction based on Continuous Glucose Monitoring Data,
    EMBC 2020, doi:10.1109/EMBC44109.2020.9176695, table I
  data: 15 held-out people of 50, with 14 days each from a diabetes app
  unit: mmol/L

settings:
  unit: mmol/L
  simulation: {subjects: 50, days: 14}
  split: {kind: people, test: 0.3, validation: 0.1, test_days: 7, record_days: 14, min_coverage: 0.7}
  inputs: {horizons_min: [15, 30, 45, 60, 90], past: [], context: [], static: []}
  network: {hidden: 64, layers: 2, bidirectional: true, head: [64], max_p: 24, max_d: 4, max_q: 24, interpolate: true}
  training:
    {loss: rmse, optimizer: radam, learning_rate: 1.0e-3, weight_decay: 0, batch_size: 64, epochs: 200,
     schedule: plateau, plateau_patience: 10, patience: 20}
  finetune: {optimizer: sgd, learning_rate: 1.0e-3, epochs: 200, schedule: plateau, patience: 20, stride_min: 5}

matrix:
  model:
    population LSTM: &lstm
      model: lstm
      training.output: autoregressive
      training.ensemble: 3
      training.stride_min: 20
      training.complete_windows: true
    fine-tuned LSTM: {<<: *lstm, training.mode: finetune}
    personal LSTM: {<<: *lstm, training.mode: personal, training.stride_min: 5}
    ARIMA: {model: arima, training.all_own_days: true}
  days:
    1 day: {training.last_days: 1}
    3 days: {training.last_days: 3}
    7 days: {training.last_days: 7}

tables:
  - name: rmse
    title: RMSE by horizon, with 7 days of a person's own data
    rows: &models
      - {model: population LSTM}
      - {model: [fine-tuned LSTM, personal LSTM, ARIMA], days: 7 days, label: "{model}"}
    columns: {score.horizon_min: [15, 30, 45, 60, 90]}
    against: [population LSTM]
    pairs: {personal LSTM: ARIMA}
    trace: moment
    published:
      population LSTM: [0.6492, 1.1557, 1.6191, 2.0317, 2.6718]
      fine-tuned LSTM: [0.6493, 1.1570, 1.6218, 2.0364, 2.6796]
      personal LSTM: [0.6961, 1.2374, 1.7101, 2.1187, 2.7415]
      ARIMA: [0.6782, 1.2158, 1.7013, 2.1358, 2.8284]
      persistence: [0.8023, 1.3761, 1.8662, 2.2876, 2.9442]
  - name: mae
    title: MAE by horizon, with 7 days of a person's own data
    where: {score.metric: mae}
    rows: *models
    columns: {score.horizon_min: [15, 30, 45, 60, 90]}
    against: [population LSTM]
    published:
      population LSTM: [0.4392, 0.8219, 1.1741, 1.4919, 1.9996]
      fine-tuned LSTM: [0.4406, 0.8261, 1.1826, 1.5049, 2.0170]
      personal LSTM: [0.4753, 0.8788, 1.2406, 1.5607, 2.0669]
      ARIMA: [0.4569, 0.8587, 1.2307, 1.5721, 2.1241]
      persistence: [0.5650, 0.9925, 1.3648, 1.6901, 2.2097]
  - name: days
    title: MAE at 60 minutes by days of a person's own data
    where: {score.metric: mae, score.horizon_min: 60}
    rows:
      - {model: population LSTM}
      - {model: [fine-tuned LSTM, personal LSTM, ARIMA], days: all}
    columns: {label: 60 min}
    against: [population LSTM]
    pairs:
      personal LSTM, 1 day: persistence
      personal LSTM, 7 days: personal LSTM, 1 day
      ARIMA, 1 day: personal LSTM, 1 day

# A small network, a short schedule, and fewer ARIMA orders.
quick:
  settings:
    simulation: {subjects: 20}
    network: {hidden: 32, layers: 1, bidirectional: false, max_p: 3, max_d: 1, max_q: 2}
    training: {schedule: one-cycle, learning_rate: 5.0e-3, epochs: 20}
    finetune: {epochs: 10, patience: 3}
  matrix:
    model:
      population LSTM: &short {training.epochs: 12}
      fine-tuned LSTM: *short
