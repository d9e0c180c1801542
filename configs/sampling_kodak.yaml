# Trained on patches of kodim01 to kodim20; the other images are held out.
data: kodak
held_out: 0.2
patches: 100
patch_size: 48
sparsity: 0.005
budget: 1500
