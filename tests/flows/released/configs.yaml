# Every key, and every unusual form of a value, that a release accepted. Entries are only ever added.
runs with every key of the default method:
  input: {id: person, wave: year, weight: wt, missing: [-1, refused], skipped: -8, add_absent_waves: true}
  variables:
    sex: {type: binary, constant: true}
    packs: {type: continuous, asked_if: "smoker = 'yes'", otherwise: 0, exclude: job}
    pay: {type: semicontinuous, mass: 0, missing: [-9.5], skipped: []}
    health: {type: ordinal, levels: [poor, fair, good], predictors: [sex, pay]}
    job: categorical
    retired: {absorbing: true}
    rich: {derived: pay > 1}
    note: ignore
    7: continuous
  model:
    {method: gerbil, imputations: 1, iterations: 2, seed: 0, categories_as: latents, max_lag: 0, max_series_lag: 1, holdout: 0.5}
runs with keys left blank:
  input: {id: null, wave: null, weight: null, missing: null, skipped: null}
  variables: {job: null, pay: {type: null, levels: null}}
  model:
    {method: null, imputations: null, iterations: 2, seed: null, categories_as: null, max_lag: null, max_series_lag: null,
     bootstrap: null, holdout: null}
runs with codes that are no finite numbers:
  input: {missing: [.nan, .inf, true], skipped: -.inf, weight: wt}
  model: {iterations: 2, imputations: 1}
runs by chained equations:
  input: {id: person, wave: year}
  variables:
    pay: {method: normal}
    packs: {type: continuous, method: residual}
    7: {method: pmm}
    sex: {method: logistic}
    health: {type: ordinal, levels: [poor, fair, good], method: ordinal}
    job: {type: categorical, method: polytomous}
  model: {method: chained, iterations: 2, imputations: 1, categories_as: indicators, bootstrap: true}
runs by the published hot deck:
  input: {}
  model: {method: hotdeck, bootstrap: false, iterations: auto, imputations: 1}
runs by the hybrid:
  input: {}
  model: {method: hybrid, iterations: 2, imputations: 1}
a text file on a cluster:
  input: {encoding: cp1252, separator: tab, decimal: ",", header_row: 2, label_rows: 0, id: 1}
  compute: {workers: 2, memory: 1.5 GiB, scheduler: "tcp://127.0.0.1:8786", checkpoint_seconds: 0}
  output: {path: "s3://bucket/out", keep: 7}
a wide workbook:
  input: {path: "wide-*.xlsx", wave_pattern: "{name}_w{wave}", sheet: 2, id: person}
  compute: {memory: 500m, checkpoint_seconds: 0.5}
  output: {path: 2024}
a file for each wave:
  input: {path: {2020: a.sas7bdat, spring: b.sas7bdat}, catalog: formats.sas7bcat, id: person}
blocks left blank:
  variables:
  model:
  compute:
