# The packaged photo-grey. Trained on patches of kodim01 to kodim20; the others are held out.
data: kodak
held_out: 0.2
sigma: 0.1
patches: 640
patch_size: 64
experts: 96
kernel_size: 11
budget: 800
minutes: 29
