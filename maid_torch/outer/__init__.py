"""The iteration on the hyperparameters θ. It knows x only through :mod:`maid_torch.lower`."""
