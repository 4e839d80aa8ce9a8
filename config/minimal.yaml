# The least that a config needs. Types are inferred; `gerbil check config/minimal.yaml` shows them.
# The data is synthetic: gerbil simulate six-variables --rows 1000 --to six-variables.csv
input:
  path: data/six-variables.csv

output:
  path: ../demo/minimal
