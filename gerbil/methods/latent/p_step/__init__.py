"""The P step: the parameters, given the latents."""
