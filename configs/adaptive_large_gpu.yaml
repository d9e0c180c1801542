# A larger adaptive ridge, for a GPU job of some hours. It has not been run on a GPU.
# Give it your own folder as --data: Kodak's images are few for a network of this size.
data: kodak
start: photo-grey
width: 192
depth: 10
fresh: true
min_scale: 0.5
patch_size: 64
patches: 512
batch_size: 16
budget: 1000000
