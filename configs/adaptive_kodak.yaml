# The first of the two runs that give the packaged photo-grey-adaptive.
# It trains on patches of kodim01 to kodim20; the others are held out.
data: kodak
held_out: 0.2
sigma: 0.1
start: photo-grey
any_level: false
patches: 3072
budget: 800
