"""The I step: the latents, given the parameters and the answers."""
