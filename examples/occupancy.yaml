# 60 ponds, visited three times in each of five years. A count above 0 is a detection. The data are simulated.
model: occupancy
data: {counts: occupancy.csv}
formulas:                   # all on the logit scale
  occupancy: ~ 1            # truth: 0
  colonisation: ~ depth     # truth: -1, 0.8
  extinction: ~ 1           # truth: -1.2
  detection: ~ wind         # truth: 0.8, -0.4
sampling: {seed: 1}
