"""The latents, their order and their equations. Nothing here is random."""
