# The second run, which teaches the first one's model other noise levels. Give that as --start.
data: kodak
held_out: 0.2
sigma: 0.1
seed: 1
any_level: true
patches: 1500
budget: 440
