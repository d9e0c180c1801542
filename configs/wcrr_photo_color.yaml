# The packaged photo-color. Trained on patches of kodim01 to kodim20; the others are held out.
data: kodak
held_out: 0.2
sigma: 0.1
color: true
patches: 900
patch_size: 48
experts: 192
kernel_size: 9
budget: 700
