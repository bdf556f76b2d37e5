"""The posterior of h0, cos iota and psi along one template."""
