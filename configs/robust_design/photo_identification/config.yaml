# Two communities of dolphins, photographed each June from 2016 to 2022, but for 2019. The data are simulated.
model: robust_design

data:
  histories:                 # a row for each dolphin identified on a day
    path: sightings.csv
    columns: {animal: Dolphin ID, period: Season, occasion: Date}
  animals:
    path: catalogue.csv
    columns: {animal: ID, group: Community}
  surveys:                   # every day at sea, with its effort
    path: effort.csv
    columns: {period: Season, occasion: Date}
  periods:                   # the dates make survival annual, across the missing year too
    path: seasons.csv
    columns: {period: Season}
  marked_share:              # dolphins in good photographs, with and without a fin that can be recognised
    path: photographs.csv
    columns: {group: Community}

formulas:
  survival: ~ group                    # truth: 0.94 in the bay, 0.90 on the coast
  emigration: ~ 1                      # truth: 0.2
  staying_away: ~ 1                    # truth: 0.45
  detection: ~ group + log(hours / 5)  # truth: -0.3, -0.6, 1

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
