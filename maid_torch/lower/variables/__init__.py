"""What the lower level is a function of: x, its samples, its ℓ₁ term and bounds, and θ."""
