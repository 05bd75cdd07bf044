# Lengths of 60 fish of known age. The data are simulated, with limit 52, rate 0.35 and sd 2.5.
model: growth
data: {fish: growth.csv}
sampling: {seed: 1}
