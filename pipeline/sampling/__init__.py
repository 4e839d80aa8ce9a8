"""The out-of-core runner of a method. It gives what `gerbil.mcmc.chains` gives, bit for bit."""
