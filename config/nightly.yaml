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
  seed: 1
  from_last_run: keep         # unchanged respondents keep their imputations; `start` draws all anew, but sooner than `none`

compute:
  workers: 2
  memory: 4GB                 # for all processes on this machine together
  # scheduler: tcp://host:8786

output:
  path: ../demo/nightly
  keep: 7                     # older runs are pruned
  require: [converged, like_last_run]   # else the run is held, with exit status 3; add no_findings to be stricter

# In the morning:         gerbil status demo/nightly --check
# To release a held run, or to go back to an older one:   gerbil publish demo/nightly RUN
