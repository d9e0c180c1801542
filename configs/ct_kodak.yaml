# Trained on patches of kodim01 to kodim20; the other images are held out.
data: kodak
held_out: 0.2
patches: 40
patch_size: 48
views: 12
