# An unattended run: gerbil serve config/nightly.yaml --cron "0 2 * * *"
input:
  path: data/panel*.csv       # a glob takes in each new delivery; a URL such as s3://bucket/panel/*.parquet works too
  id: person
  wave: wave

variables:                    # declare every item, so that new data cannot change an inferred type
  sex: {type: binary, constant: true}
  entry_age: {type: continuous, constant: true}
  health: {type: ordinal, levels: [poor, fair, good, very good, excellent]}
  job: {type: categorical, levels: [none, manual, service, office]}
  hours: {type: continuous, asked_if: "job <> 'none'", otherwise: 0}
  income: {type: semicontinuous, mass: 0}
  smoker: binary
  cigarettes: {type: continuous, asked_if: "smoker = 'yes'"}
  wellbeing: continuous
  diagnosed: {type: binary, absorbing: "yes"}
  tenure: categorical
  married: binary

model:
  imputations: 5
  iterations: 30              # a fixed number takes a known time
  seed: 1

compute:
  workers: 2
  memory: 4GB                 # for all processes on this machine together
  # scheduler: tcp://host:8786

output:
  path: ../demo/nightly
  keep: 7                     # older runs are pruned
