# Field of Experts on the paper's data: every Kodak image, shrunk to 96x96, in grey.
data: kodak
resize: true
patch_size: 96
held_out: 0
sigma: 0.1
experts: 30
kernel_size: 7
budget: 1500
