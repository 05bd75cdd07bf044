# The robust design as MARK's Huggins form has it, on simulated histories.
model: robust_design

data:
  histories: histories.inp

formulas:
  detection: ~ period + recaptured   # MARK's p and c; the truth has no behavioural response

options:
  intervals: [0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0]   # 0 within a period
  conditioning: first_capture

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
