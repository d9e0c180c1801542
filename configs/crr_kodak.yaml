# The best convex denoiser here. Trained on patches of kodim01 to kodim20; the other images are held out.
data: kodak
held_out: 0.2
sigma: 0.1
patches: 110
patch_size: 64
experts: 32
layers: 3
kernel_size: 5
symmetric: true
min_smoothing: 0.002
budget: 3600
minutes: 29
