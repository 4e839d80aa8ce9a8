# A household panel with every type of item and skip logic. `make demo` runs this.
# The data is synthetic: gerbil simulate panel --rows 2500 --waves 5 --to panel.csv
input:
  path: data/panel.csv        # paths start at this file's folder
  id: person
  wave: wave                  # long layout: one row per person and wave

variables:                    # columns left out are inferred
  sex: {type: binary, constant: true}
  entry_age: {type: continuous, constant: true}
  health: {type: ordinal, levels: [poor, fair, good, very good, excellent]}
  job: categorical
  hours: {type: continuous, asked_if: "job <> 'none'", otherwise: 0}
  income: {type: semicontinuous, mass: 0}
  smoker: binary
  cigarettes: {type: continuous, asked_if: "smoker = 'yes'"}
  diagnosed: {type: binary, absorbing: "yes"}

model:
  imputations: 5
  iterations: auto
  seed: 1

output:
  path: ../demo/panel
