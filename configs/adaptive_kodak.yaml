# The packaged photo-grey-adaptive. It trains on patches of kodim01 to kodim20; the others are held out.
data: kodak
held_out: 0.2
sigma: 0.1
seed: 2
start: photo-grey
width: 96
fresh: true
min_scale: 0.5
patches: 256
budget: 18000
